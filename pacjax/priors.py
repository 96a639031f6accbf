"""Priors on Θ."""

from pacjax.inference.priors.adaptive import Adaptive
from pacjax.inference.priors.gaussian import AbstractGaussian
from pacjax.inference.priors.l0 import L0
from pacjax.inference.priors.off_diagonal import OffDiagonal
from pacjax.inference.priors.shrinkage import Shrinkage
from pacjax.inference.priors.spectral import SpectralPowers, SpectralScaling

__all__ = ["L0", "AbstractGaussian", "Adaptive", "OffDiagonal", "Shrinkage", "SpectralPowers", "SpectralScaling"]
