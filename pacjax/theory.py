"""The paper's constants, confidence radii and regret bounds."""

from pacjax.pricing.theory import L0, OffDiagonal, SpectralPowers, SpectralScaling, c1, regret_from_radii

__all__ = ["L0", "OffDiagonal", "SpectralPowers", "SpectralScaling", "c1", "regret_from_radii"]
