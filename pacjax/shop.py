"""Run a policy in a real shop, across restarts. docs/formats.md describes the saved file."""

import dataclasses
import json
import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from pacjax import _checks as check
from pacjax._errors import HealthWarning, InputError, suggest
from pacjax._files import DAMAGE, atomic_path, check_format, read_arrays
from pacjax._numerics import in_default_precision
from pacjax.market_file import seller_content, seller_from
from pacjax.markets.seller import Seller
from pacjax.pricing.policies.base import AbstractLearner, AbstractPolicy

FORMAT = 3

_INIT, _PRICE, _UPDATE = range(3)


class Shop:
    """A policy, its state and its random numbers: ask for a `price`, then `observe` what happened.

    Args:
        policy: One of `pacjax.policies`, or your own.
        seller: What the policy is told.
        seed: For the policy's random numbers.
        products: A name for each product, in the seller's order. With them, `observe` matches the labels of a
            Series, DataFrame or dictionary by name. Without them, it goes by position alone.

    Attributes:
        products: Those names, or None. `price` follows their order.
        state: The policy's state, as for `policy.estimate(shop.state)`.
    """

    def __init__(
        self, policy: AbstractPolicy, seller: Seller, *, seed: int = 0, products: Iterable[str] | None = None
    ) -> None:
        self._policy = check.instance("policy", policy, AbstractPolicy, "pacjax.policies.Greedy()")
        self._seller = in_default_precision(check.instance("seller", seller, Seller, "pacjax.Seller(...)"))
        self._seed = check.count("seed", seed, 0)
        self.products = None if products is None else check.product_names(products, self._seller.n_products)
        self._history: list[np.ndarray] = []
        self.state = policy.init(self._key(_INIT), self._seller)

    @property
    def periods(self) -> int:
        """How many periods have been observed."""
        return len(self._history)

    def _key(self, purpose: int) -> jax.Array:
        root = jax.random.key(self._seed, impl="threefry2x32")
        return jax.random.fold_in(jax.random.fold_in(root, purpose), self.periods)

    def price(self) -> np.ndarray:
        """The price to charge now. It stays the same until the next `observe`."""
        price = np.array(self._policy.price(self._key(_PRICE), self.state))
        if not np.isfinite(price).all():
            raise FloatingPointError("The policy's state is not finite. Check the units of what was observed.")
        return price

    def observe(self, price: Any, demand: Any) -> None:
        """Learn from the price that was charged and the demand that followed, or from a row for each period."""
        price, demand = self._in_order("price", price), self._in_order("demand", demand)
        prices, demands = np.atleast_2d(price, demand)
        if prices.shape != demands.shape or prices.shape[1] != self._seller.n_products:
            raise InputError(
                f"price has shape {np.shape(price)} and demand has shape {np.shape(demand)}. "
                f"Give both one value for each of the {self._seller.n_products} products."
            )
        for observed in np.stack([prices, demands], axis=1):
            self.state = self._policy.update(self._key(_UPDATE), self.state, *map(jax.device_put, observed))
            self._history.append(observed)

    def _in_order(self, name: str, values: Any) -> np.ndarray:
        if self.products is not None and isinstance(values, Mapping | pd.Series | pd.DataFrame):
            labels = list(map(str, values.columns if isinstance(values, pd.DataFrame) else values.keys()))
            for label in labels:
                if label not in self.products:
                    raise InputError(f"{name} names {label!r}, which the shop lacks. {suggest(label, self.products)}")
            for product in self.products:
                if (count := labels.count(product)) != 1:
                    raise InputError(f"{name} has {count} values for {product!r}. Give one for each product.")
            order = [labels.index(product) for product in self.products]
            if isinstance(values, Mapping):
                return np.asarray(check.array(name, list(values.values()), 1, 2))[order].T
            return np.asarray(check.array(name, values, 1, 2))[..., order]
        return np.asarray(check.array(name, values, 0, 1, 2))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the seller, the history and the state to one file, whole or not at all."""
        header = {
            "format": FORMAT,
            "seed": self._seed,
            "products": self.products,
            "seller": seller_content(self._seller),
            "policy": _describe(self._policy),
        }
        history = np.reshape(self._history, (self.periods, 2, self._seller.n_products))
        state = {name: np.asarray(_raw(leaf)) for name, leaf in _leaves(self.state).items()}
        with atomic_path(Path(path)) as temporary, temporary.open("wb") as file:
            np.savez(file, allow_pickle=False, header=np.array(json.dumps(header)), history=history, **state)

    @classmethod
    def load(cls, path: str | os.PathLike[str], policy: AbstractPolicy) -> Self:
        """Go on from a saved file exactly as if never stopped.

        If `policy` is not the one that was saved, or keeps its state in another form or precision,
        the state is rebuilt from the saved history, with a warning. So is the state of a built-in
        policy in a file of an earlier format, which needs no warning.
        """
        try:
            arrays = read_arrays(Path(path))
            header = json.loads(arrays.pop("header").item())
            history, version = arrays.pop("history"), header["format"]
        except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
            raise InputError(f"Cannot read {path}: {error.strerror}.") from None
        except DAMAGE:
            raise InputError(f"{path} is damaged, or was not written by Shop.save. Restore it from a copy.") from None
        check_format(path, version, FORMAT)
        shop = cls(policy, seller_from(header["seller"]), seed=header["seed"], products=header.get("products"))
        fresh = _leaves(shop.state)
        same_policy = header["policy"] == _describe(policy)
        if same_policy and _layout(arrays) == _layout(fresh):
            leaves = [_like(leaf, arrays[name]) for name, leaf in fresh.items()]
            shop.state, shop._history = jax.tree.unflatten(jax.tree.structure(shop.state), leaves), list(history)
            return shop
        if not (same_policy and version < FORMAT and isinstance(policy, AbstractLearner)):
            message = (
                f"{path} was saved with another policy, precision or version. The state is rebuilt from its history."
            )
            warnings.warn(message, HealthWarning, stacklevel=2)
        shop.observe(history[:, 0], history[:, 1])
        return shop


def _leaves(tree: Any) -> dict[str, Any]:
    return {f"state{jax.tree_util.keystr(path)}": leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _is_key(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _raw(leaf: Any) -> jax.Array:
    return jax.random.key_data(leaf) if _is_key(leaf) else jax.device_put(leaf)


def _like(leaf: Any, stored: Any) -> jax.Array:
    return jax.random.wrap_key_data(stored, impl=jax.random.key_impl(leaf)) if _is_key(leaf) else jax.device_put(stored)


def _layout(leaves: dict[str, Any]) -> dict[str, tuple]:
    raw = {name: leaf if isinstance(leaf, np.ndarray) else _raw(leaf) for name, leaf in leaves.items()}
    return {name: (leaf.shape, leaf.dtype) for name, leaf in raw.items()}


def _describe(value: Any) -> Any:
    """A policy's classes and settings as JSON. A function is known by its name alone."""
    if isinstance(value, eqx.Module):
        return {"class": type(value).__name__} | {
            f.name: _describe(getattr(value, f.name)) for f in dataclasses.fields(value)
        }
    if isinstance(value, tuple | list):
        return [_describe(item) for item in value]
    if isinstance(value, dict):
        return {str(key): _describe(item) for key, item in value.items()}
    if eqx.is_array(value):
        return np.asarray(_raw(value)).tolist()
    return value if isinstance(value, str | int | float | None) else getattr(value, "__name__", type(value).__name__)
