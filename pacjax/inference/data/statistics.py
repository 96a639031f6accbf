"""Weighted sums of xxᵀ and yxᵀ, which are all that a regression of y on x needs.

The paper's V = Σ ppᵀ and B = Σ Dpᵀ are kept as means and scatter about the means. Prices settle,
so V is one large direction plus a small remainder, which float32 would lose in a plain sum.
"""

from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pacjax.core import checks as check
from pacjax.core.checks import Number
from pacjax.core.compilation import compiled
from pacjax.core.errors import InputError
from pacjax.core.labels import Aligner
from pacjax.core.numerics import Sum, divide, root, select
from pacjax.markets.history import checked_history

T = TypeVar("T")
Weights = Float[Array, " periods"]


class Means(eqx.Module):
    """The total weight, and the weighted means of x and y."""

    weight: Sum
    x: Sum
    y: Sum

    @classmethod
    def empty(cls, size: int) -> Self:
        return cls(*(Sum.of(jnp.zeros(shape)) for shape in ((), size, size)))

    def add(self, x: Array, y: Array, weight: Array) -> tuple["Means", Array, Array]:
        """The new means, and Welford's u and v: the scatter of x grows by uuᵀ, and that of y with x by vuᵀ."""
        total, x_gap, y_gap = self.weight.add(weight), x - self.x.value, y - self.y.value
        share = divide(weight, total.value)
        scale = root(share * self.weight.value)
        return Means(total, self.x.add(share * x_gap), self.y.add(share * y_gap)), scale * x_gap, scale * y_gap

    def add_rows(self, xs: Array, ys: Array, weights: Array) -> tuple["Means", Array, Array]:
        """As `add` for each row in turn, by running sums."""
        earlier = jnp.tri(len(weights), k=-1, dtype=weights.dtype) * weights[None]
        before, total = self.weight.value + jnp.sum(earlier, axis=1), self.weight.add(jnp.sum(weights))
        scales = root(before * divide(weights, before + weights))[:, None]

        def moved(mean: Sum, rows: Array) -> tuple[Sum, Array]:
            # Sums of gaps from a nearby point keep their digits. With no history, that is the first row.
            start = select(self.weight.value > 0, mean, Sum.of(rows[0]))
            gaps = rows - start.value[None]
            drifts = divide(earlier, before[:, None]) @ gaps
            return start.add(divide(weights, total.value) @ gaps), scales * (gaps - drifts)

        (x, us), (y, vs) = moved(self.x, xs), moved(self.y, ys)
        return Means(total, x, y), us, vs

    def discount(self, factor: Array) -> "Means":
        return Means(times(factor, self.weight), self.x, self.y)


class Row(NamedTuple):
    """What one observation does to the statistics. The scatter of x grows by uuᵀ, and that of y with x by vuᵀ."""

    # With this observation.
    means: Means
    u: Float[Array, " products"]
    v: Float[Array, " products"]
    # 1, or 0 if it has no weight.
    counts_for: Float[Array, ""]
    # Minus the logarithm of the share that all earlier sums keep. None if they are kept whole.
    fading: Float[Array, ""] | None = None

    @classmethod
    def of(cls, before: Means, x: Array, y: Array, weight: Array) -> Self:
        """Of one observation, or of several along a first axis."""
        return cls(*(before.add_rows if jnp.ndim(weight) else before.add)(x, y, weight), jnp.sign(weight))


def times(factor: Array, sums: T) -> T:
    return jax.tree.map(lambda total: factor * total, sums)


class Statistics(eqx.Module):
    """All that the posterior needs of a history, in a size that does not grow with it.

    For linear demand, x is a period's prices and y its demands. Begin with `empty` or `of`. Every method is pure.

    Attributes:
        means: The total weight, and the means of x and y.
        scatter, cross, squares: The weighted sums of (x − x̄)(x − x̄)ᵀ, (y − ȳ)(x − x̄)ᵀ and (y − ȳ)².
        observations: How many there were. A hold is one, whatever its weight, since only its mean demand is seen.

    Examples:
        >>> import pacjax as pj
        >>> statistics = pj.Statistics.empty(1).add([1.0], [5.0]).add([3.0], [2.0], weight=3)
        >>> float(statistics.weight), round(float(statistics.gram[0, 0]), 3)
        (4.0, 28.0)
    """

    means: Means
    scatter: Sum
    cross: Sum
    squares: Sum
    observations: Sum

    @classmethod
    def empty(cls, n_products: int) -> Self:
        """Before the first period."""
        size = check.count("n_products", n_products)
        means, zeros = Means.empty(size), Sum.of(jnp.zeros((size, size)))
        return cls(means, zeros, zeros, means.y, means.weight)

    @classmethod
    def of(cls, x: Any, y: Any, weights: Any = None) -> "Statistics":
        """Of a whole history at once, with a row for each period. A weight of 2 counts a period twice."""
        align = Aligner()
        x, y = checked_history(x, y, align)
        weights = np.ones(len(x)) if weights is None else align("weights", weights, "period")
        weights = check.non_negative("weights", weights, 1)
        if len(weights) != len(x):
            raise InputError(f"weights has {len(weights)} values for {len(x)} periods. Give one for each.")
        return _of_rows(x, y, weights)

    @property
    def weight(self) -> Float[Array, ""]:
        """The weight of evidence: the number of periods, unless some were weighted or discounted."""
        return self.means.weight.value

    @property
    def gram(self) -> Float[Array, "products products"]:
        """The paper's V = Σ xxᵀ."""
        return self.scatter.value + self.weight * jnp.outer(self.means.x.value, self.means.x.value)

    def add(self, x: Any, y: Any, weight: Number = 1.0) -> "Statistics":
        """With one more observation. For a price that was held, y is the mean demand and `weight` the periods."""
        align, size = Aligner(), len(self.squares.value)
        x, y = (check.one_each(name, align(name, value, "product"), size) for name, value in (("x", x), ("y", y)))
        return with_rows(self, Row.of(self.means, x, y, check.non_negative("weight", weight)))

    def merge(self, other: "Statistics") -> "Statistics":
        """Of both histories together."""
        check.instance("other", other, Statistics, "pacjax.Statistics.of(prices, demands)")
        check.one_each("other", other.squares.value, len(self.squares.value))
        means, u, v = self.means.add(other.means.x.value, other.means.y.value, other.weight)
        return Statistics(
            means,
            self.scatter.add(other.scatter.value + jnp.outer(u, u)),
            self.cross.add(other.cross.value + jnp.outer(v, u)),
            self.squares.add(other.squares.value + v**2),
            self.observations.add(other.observations.value),
        )

    def discount(self, factor: Number) -> "Statistics":
        """With every weight so far multiplied by `factor`, which is above 0 and at most 1."""
        factor = check.fraction("factor", factor, allow_one=True)
        sums = self.scatter, self.cross, self.squares, self.observations
        return Statistics(self.means.discount(factor), *times(factor, sums))


def with_rows(statistics: Statistics, rows: Row) -> Statistics:
    """With one more row, or with several along a first axis. Their `means` are those after the last."""
    means, us, vs, counts, fading = rows
    sums = statistics.scatter, statistics.cross, statistics.squares, statistics.observations
    if fading is not None:
        sums = times(jnp.exp(-jnp.sum(fading)), sums)
    if us.ndim == 1:
        terms = jnp.outer(us, us), jnp.outer(vs, us), vs**2, counts
    else:
        if fading is not None:
            kept = jnp.exp(jnp.cumsum(fading) - jnp.sum(fading))
            us, vs, counts = jnp.sqrt(kept)[:, None] * us, jnp.sqrt(kept)[:, None] * vs, kept * counts
        terms = us.T @ us, vs.T @ us, jnp.sum(vs**2, axis=0), jnp.sum(counts)
    return Statistics(means, *(total.add(term) for total, term in zip(sums, terms, strict=True)))


@compiled
def _of_rows(x: Float[Array, "periods n"], y: Float[Array, "periods n"], weights: Weights) -> Statistics:
    (mean_x, x), (mean_y, y), total = _centre(x, weights), _centre(y, weights), Sum.of(jnp.sum(weights))
    sums = Sum.of(x.T @ x), Sum.of(y.T @ x), Sum.of(jnp.sum(y**2, axis=0))
    return Statistics(Means(total, Sum.of(mean_x), Sum.of(mean_y)), *sums, total)


def _centre(rows: Float[Array, "periods n"], weights: Weights) -> tuple[Float[Array, " n"], Float[Array, "periods n"]]:
    """The weighted mean, and the rows less it, each times the root of its weight."""
    shares = divide(weights, jnp.sum(weights))
    first = shares @ rows
    # A second pass removes the first one's rounding.
    second = shares @ (rows - first[None])
    return first + second, root(weights)[:, None] * (rows - first[None] - second[None])
