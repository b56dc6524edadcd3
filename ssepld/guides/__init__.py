"""Guides: one fit for every model, the states that it starts from, and the guides of users."""
