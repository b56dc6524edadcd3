"""Stochastic differential equations, from a drift and a noise in plain Python."""

from ssepld.models.diffusion.description.model import Diffusion

__all__ = ["Diffusion"]
