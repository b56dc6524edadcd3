"""A guide of local patterns, and the search for extreme states from which to fit it."""
