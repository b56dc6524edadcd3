"""The model that a user makes, and the checks of its arguments."""
