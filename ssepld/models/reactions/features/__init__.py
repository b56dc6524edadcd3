"""The automatic guide of a network, and the phases from which its fit starts."""
