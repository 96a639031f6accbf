"""Price a large network of products while learning their demand.

Names load on first use, so that importing pacjax starts no JAX backend and the command line
answers quickly.
"""

import importlib
import importlib.metadata
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pacjax import generators, noise, policies, priors, radii, samplers, theory
    from pacjax._errors import HealthWarning, InputError
    from pacjax.inference.posterior.result import Posterior
    from pacjax.inference.posterior.sample import sample_posterior
    from pacjax.market_file import load_market, save_market
    from pacjax.markets.market import AbstractMarket, Market
    from pacjax.markets.price_sets import Ball, Box
    from pacjax.markets.quadratic import Optimum
    from pacjax.markets.seller import Seller
    from pacjax.pricing.optimistic import optimistic_price
    from pacjax.report.fit_files import save_fit
    from pacjax.report.plots import plot_regret
    from pacjax.report.theta import plot_theta
    from pacjax.sales.fitting import Fit, fit
    from pacjax.sales.history import Sales, read_sales
    from pacjax.shop import Shop
    from pacjax.simulation.run import Run, Status
    from pacjax.simulation.simulate import simulate
    from pacjax.sweeps.results import load_results
    from pacjax.sweeps.summary import summarise
    from pacjax.workflows import sweep

# From JAX 0.12, importing equinox changes the key of jit's cache. Left until a name's first use, it
# would make everything that the user had compiled by then compile again.
if "jax" in sys.modules:
    importlib.import_module("equinox")

__all__ = [
    "AbstractMarket",
    "Ball",
    "Box",
    "Fit",
    "HealthWarning",
    "InputError",
    "Market",
    "Optimum",
    "Posterior",
    "Run",
    "Sales",
    "Seller",
    "Shop",
    "Status",
    "fit",
    "generators",
    "load_market",
    "load_results",
    "noise",
    "optimistic_price",
    "plot_regret",
    "plot_theta",
    "policies",
    "priors",
    "radii",
    "read_sales",
    "sample_posterior",
    "samplers",
    "save_fit",
    "save_market",
    "simulate",
    "summarise",
    "sweep",
    "theory",
]

_HOMES = {
    "AbstractMarket": "markets.market",
    "Ball": "markets.price_sets",
    "Box": "markets.price_sets",
    "Fit": "sales.fitting",
    "HealthWarning": "_errors",
    "InputError": "_errors",
    "Market": "markets.market",
    "Optimum": "markets.quadratic",
    "Posterior": "inference.posterior.result",
    "Run": "simulation.run",
    "Sales": "sales.history",
    "Seller": "markets.seller",
    "Shop": "shop",
    "Status": "simulation.run",
    "fit": "sales.fitting",
    "load_market": "market_file",
    "load_results": "sweeps.results",
    "optimistic_price": "pricing.optimistic",
    "plot_regret": "report.plots",
    "plot_theta": "report.theta",
    "read_sales": "sales.history",
    "sample_posterior": "inference.posterior.sample",
    "save_fit": "report.fit_files",
    "save_market": "market_file",
    "simulate": "simulation.simulate",
    "summarise": "sweeps.summary",
    "sweep": "workflows",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.metadata.version("pacjax")
    if name in _HOMES:
        return getattr(importlib.import_module(f"pacjax.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"pacjax.{name}")
    raise AttributeError(f"module 'pacjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
