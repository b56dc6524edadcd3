"""The compiled parts: rates, the shape of a guide, Gillespie's method, and walks to a target."""
