"""The columns of Θ in the order of a sweep, in groups of one width."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

# Wide panels make for efficient matrix products between them, and narrow ones for little work within.
_WIDEST, _WIDEST_IN_LARGE_NETWORKS, _LARGE = 32, 50, 400


class Panels(NamedTuple):
    """Arrays have the columns on their first axis. Zeros fill the last panel."""

    n_products: int
    backwards: Array | bool

    @property
    def n_panels(self) -> int:
        return math.ceil(self.n_products / (_WIDEST if self.n_products < _LARGE else _WIDEST_IN_LARGE_NETWORKS))

    @property
    def width(self) -> int:
        return math.ceil(self.n_products / self.n_panels)

    def _turned(self, columns: Array) -> Array:
        return columns if self.backwards is False else jnp.where(self.backwards, columns[::-1], columns)

    def ordered(self, columns: Array) -> Array:
        filling = self.n_panels * self.width - self.n_products
        turned = self._turned(columns)
        return jnp.pad(turned, [(0, filling)] + [(0, 0)] * (columns.ndim - 1)) if filling else turned

    def ordered_second_axis(self, matrix: Array) -> Array:
        """`ordered`, for a matrix with the columns on its second axis."""
        turned = matrix if self.backwards is False else jnp.where(self.backwards, matrix[:, ::-1], matrix)
        return jnp.pad(turned, [(0, 0), (0, self.n_panels * self.width - self.n_products)])

    def split(self, columns: Array) -> Array:
        """With one more axis in front, for the panels."""
        return self.ordered(columns).reshape(self.n_panels, self.width, *columns.shape[1:])

    def joined(self, panels: Array) -> Array:
        """A square matrix back from `split` or `ordered`."""
        return self._turned(panels.reshape(-1, self.n_products)[: self.n_products])
