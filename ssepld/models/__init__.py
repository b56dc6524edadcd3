"""What is simulated.

`base` is the core that every process offers, and `description` what datasets say of it. General
code asks for anything more as a capability: `jumping`, `steerable`, `local` or `capped`.

Each kind of process is one package, `ssep`, `chain` or `lattice`, with the same three parts:

``description``
    The model that a user makes: its arguments, its states and its observables.
``kernels``
    The compiled dynamics.
``features``
    The shape of its automatic guide, and the states from which a fit starts.

The description imports the other two, and the features import the kernels.
`jumps` holds what all jump processes share, and `functions` handles users' own code.
"""
