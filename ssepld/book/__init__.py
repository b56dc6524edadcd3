"""What the pages of the book need, so that each runs wherever the package is installed.

It serves the pages of its own release, and is no part of the public interface.
"""

from ssepld.book.prose import look, say, scientific, table
from ssepld.book.store import benchmark, estimates, runs, stored

__all__ = ["benchmark", "estimates", "look", "runs", "say", "scientific", "stored", "table"]
