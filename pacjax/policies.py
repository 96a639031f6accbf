"""Pricing policies."""

from pacjax.pricing.policies.base import AbstractPolicy
from pacjax.pricing.policies.bayesian import PacOFU, Thompson
from pacjax.pricing.policies.fixed import Fixed
from pacjax.pricing.policies.mcils import MCILS
from pacjax.pricing.policies.printed import printed
from pacjax.pricing.policies.ridge import Dithered, ExploreThenCommit, Greedy, RidgeOFU, RidgeThompson
from pacjax.pricing.policies.value_of_information import ValueOfInformation

__all__ = [
    "MCILS",
    "AbstractPolicy",
    "Dithered",
    "ExploreThenCommit",
    "Fixed",
    "Greedy",
    "PacOFU",
    "RidgeOFU",
    "RidgeThompson",
    "Thompson",
    "ValueOfInformation",
    "printed",
]
