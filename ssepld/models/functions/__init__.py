"""Users' own functions: how they are frozen, compiled to mean what they mean in Python, and known.

Any kind of process uses them in the same way::

    source = freeze("drift", drift, ("x",))                       # `source`: a private copy
    drift = compile_function(source, (float64,), float64)         # `compiling`
    drift.dispatcher(0.5)                                         # from Python or Numba
    call = caller(float64, float64)                               # at the top of a kernel's module
    call(drift.address, 0.5)                                      # inside that cached kernel
    drift.compare(0.5)                                            # on a few visited states

Compiled code gives Python's value, or raises. `rewriting` checks every operation in which Numba
could differ, with the code in `arithmetic`. Where a check fails, Python itself is asked, through
`interpreting`. A loop that never ends can be ended: see `stopping`.

`decorated` undoes Numba's decorators, `identity` recognises a function again, and `on_rows` applies
observables and guides to a population. Those that cannot be compiled go through `uncompiled`.
"""
