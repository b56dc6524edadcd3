"""What is simulated.

`base` is the core that every process offers, and `description` what datasets say of it. General
code asks for anything more as a capability, which is one module each: `steerable`, `jumping`,
`stepping`, `local`, `counting`, `counters`, `diffusing`, `discretised`, `capped`, `reducible` and
`drivable`. `biases` reads the bias of a call.

Each kind of process is one package: `ssep`, `lattice`, `chain`, `reactions`, `diffusion` and
`simulator`. They have the same three parts, except that a simulator has no features:

``description``
    The model that a user makes: its arguments, its states and its observables.
``kernels``
    The compiled dynamics.
``features``
    The shape of its automatic guide, and the states from which a fit starts.

The description imports the other two, and the features import the kernels.
`jumps` holds what all jump processes share, and `functions` handles users' own code. `driven` makes
a model of any of them under its guide.
"""
