"""The model that a user makes, and the reading of its equations and other arguments."""
