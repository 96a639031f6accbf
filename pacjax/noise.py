"""Demand shocks."""

from pacjax.markets.noise import Gaussian, Laplace, Uniform

__all__ = ["Gaussian", "Laplace", "Uniform"]
