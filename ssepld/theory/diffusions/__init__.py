"""Exact answers for diffusions: `riccati` for linear ones, and `grid` in one or two dimensions.

`ideal` takes the eigenvector from either, and the higher cumulants from the grid.
"""
