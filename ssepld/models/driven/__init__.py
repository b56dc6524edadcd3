"""The driven process: the one without a bias whose typical paths are those that a bias selects.

With the ideal guide h, a jump from C to C′ that has the rate w and adds a to *A* is made at the
rate w·e^(−sa)·h(C′)/h(C). That is Doob's transform (Jack and Sollich, arXiv:0911.0211; Chetrite and
Touchette, arXiv:1405.5157). Steered dynamics move at those rates already, so a driven model runs
them and drops their weights.

``drive``
    What a solver or a fit hands over, and how good it has proved.
``base``
    What every driven model says of itself.
``chains``
    A driven chain is a chain with other rates.
``steered``
    Any other driven model is its original under steered dynamics.
``jumps``, ``diffusions``
    What those two kinds add: their rates, and their force.
``kinds``
    Chooses among them.
"""
