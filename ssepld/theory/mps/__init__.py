"""The long-time limit of a one-dimensional model, by matrix product states.

The tilted generator of a model with local moves is a sum of local operators, and its top
eigenvectors are usually close to products of small matrices, one for each site. Sweeping along the
chain and improving one site at a time finds them (the density-matrix renormalisation group).

From the model to the operator: `ordering` puts the sites in a row, `jumps` lists the local moves,
`sector` finds the states that can be reached (with `diagrams`), `gauge` makes the generator as
symmetric as it can be, and `operator` writes it as a product (with `channels`). `chain` holds
all of that which needs no bias.

From the operator to the answer: `starts` proposes states, `state` sweeps one of them (with the
kernels in `blocks`, `krylov`, `basis` and `pivoting`), `ladder` grows its bond, and `race` keeps
the best. `variance` and `profiles` use the result, and `solver` ties it all together.

From the state to a guide: `amplitudes` gives ln h, `steered` moves clones by it, `drawing` draws
typical states, and `guide` hands them to a run.
"""
