"""The compiled side of a lattice model.

`rules` compiles frozen copies of the user's functions. The loops in `evaluation` and `gillespie`
are compiled once for all models, and reach the rules through `calls`. `counting` and
`entropy` give what a move adds to *A* and to other counters. `tabulation` and `effects` turn local
rules into a table, from which `tabled` runs without them. `audit` tries the rules out, and
`comparing` holds them against Python.
"""
