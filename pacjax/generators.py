"""Random markets: the paper's three families, and one like a shop's."""

from pacjax.markets.generators import L0, OffDiagonal, Spectral
from pacjax.markets.retail import Retail

__all__ = ["L0", "OffDiagonal", "Retail", "Spectral"]
