"""A matrix or a list of edges, in a table as a person or a spreadsheet saved it."""
