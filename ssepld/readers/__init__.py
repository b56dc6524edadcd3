"""Models from the files that people already have. Readers only build models."""

from ssepld.readers.files import read_model

__all__ = ["read_model"]
