"""Samplers of the Gibbs posterior."""

from pacjax.inference.transitions.samplers import HMC, MALA, NUTS, Gibbs

__all__ = ["HMC", "MALA", "NUTS", "Gibbs"]
