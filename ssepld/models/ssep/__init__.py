"""The simple symmetric exclusion process: the model, its kernels, observables and guide."""

from ssepld.models.ssep.description.model import SSEP

__all__ = ["SSEP"]
