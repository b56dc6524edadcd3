"""Exact answers for diffusions: `riccati` for linear ones, and `grid` in one or two dimensions."""
