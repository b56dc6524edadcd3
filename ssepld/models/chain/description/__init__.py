"""`MarkovChain` and `DiscreteChain`, and the reading of their arguments."""
