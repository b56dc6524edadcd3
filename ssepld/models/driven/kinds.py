"""Choose the kind of driven model that suits an original."""

from __future__ import annotations

from ssepld.models.base import Model
from ssepld.models.chain import DiscreteChain, MarkovChain
from ssepld.models.driven.base import Driven
from ssepld.models.driven.chains import DrivenDiscreteChain, DrivenMarkovChain
from ssepld.models.driven.diffusions import DrivenDiffusion
from ssepld.models.driven.drive import Drive
from ssepld.models.driven.jumps import DrivenJumps
from ssepld.models.jumping import Jumping


def driven_by(original: Model, drive: Drive) -> Driven:
    """Give the model that moves as the drive says. One that does not jump is a diffusion."""
    if isinstance(original, MarkovChain):
        return DrivenMarkovChain(original, drive)
    if isinstance(original, DiscreteChain):
        return DrivenDiscreteChain(original, drive)
    return (DrivenJumps if isinstance(original, Jumping) else DrivenDiffusion)(original, drive)
