"""`MarkovChain`, and the reading of its arguments."""
