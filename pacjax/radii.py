"""Confidence radii. The paper's own are in `pacjax.theory`."""

from pacjax.pricing.radii import Calibrated, Guaranteed

__all__ = ["Calibrated", "Guaranteed"]
