"""Random markets of the paper's three families."""

from pacjax.markets.generators import L0, OffDiagonal, Spectral

__all__ = ["L0", "OffDiagonal", "Spectral"]
