"""The likelihood of the cross effects in some rows of a sparse Θ, with their own-price slopes integrated out.

The mean price is known far better than anything else, so its terms are arranged not to cancel in float32.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pacjax.core.platforms import by_platform, set_apart
from pacjax.inference.conditionals.tables import Rows, Table, entries, rows_of, taken_from
from pacjax.inference.data.likelihood import Likelihood, Vector

# A direction with less than this many roundings of its curvature left, once others are taken out, is not moved along.
_LEAST_CURVATURE = 1000


class SparsePrior(NamedTuple):
    """Each cross effect is 0, or with these log odds it is normal about 0. Each own-price slope is normal."""

    log_odds: Float[Array, ""]
    # The variances of the links in some rows.
    slab: Callable[[Rows], Table]
    own_mean: Vector
    own_variance: Vector


class Unexplained(NamedTuple):
    """What some links leave of the likelihood's `cross` and `target`."""

    cross: Table
    target: Array

    def less(self, likelihood: Likelihood, columns: Rows, values: Array) -> "Unexplained":
        """With one more link in each row."""
        cross = self.cross - values[:, None] * taken_from(likelihood.scatter, columns)
        return Unexplained(cross, self.target - values * taken_from(likelihood.mean, columns))


class SparseRows(NamedTuple):
    whole: Likelihood
    rows: Rows
    # The scatter of each row's own price with every price. The rest have one number for each row.
    scatter: Table
    own_mean: Array
    own_variance: Array
    variance: Array
    mean: Array
    # The precision of the own-price slope, times both variances: without what the mean demand adds, and with it.
    spread: Array
    total: Array

    @classmethod
    def of(cls, likelihood: Likelihood, prior: SparsePrior, rows: Rows) -> Self:
        each = prior.own_mean, prior.own_variance, likelihood.variance, likelihood.mean, likelihood.own_scatter
        own_mean, own_variance, variance, mean, own_scatter = (rows_of(vector, rows) for vector in each)
        spread = own_variance * own_scatter + variance
        total = spread + own_variance * likelihood.weight * mean**2
        scatter = rows_of(likelihood.scatter, rows)
        return cls(likelihood, rows, scatter, own_mean, own_variance, variance, mean, spread, total)

    def _bend(
        self, scatter: Array, first: tuple[Array, ...], second: tuple[Array, ...], shape: tuple[int, ...]
    ) -> Array:
        """Minus the second derivative in two cross effects. Each has its price's scatter with the own one, and mean.

        The rows lie where the `shape` has its −1.
        """
        (with_own_1, mean_1), (with_own_2, mean_2), weight = first, second, self.whole.weight
        each = self.mean, self.spread, self.own_variance, 1 / self.total, 1 / self.variance
        mean, spread, own_variance, per_total, precision = (x.reshape(shape) for x in set_apart(each))
        shared = with_own_1 * with_own_2 + weight * mean * (with_own_1 * mean_2 + with_own_2 * mean_1)
        return (scatter + (weight * mean_1 * mean_2 * spread - own_variance * shared) * per_total) * precision

    @property
    def curvature(self) -> Table:
        """Of the log likelihood, along each cross effect."""
        each = self.scatter, self.whole.mean[None]
        return jnp.maximum(self._bend(self.whole.own_scatter[None], each, each, (-1, 1)), 0.0)

    def _own_slope(self, own_cross: Array, target: Array) -> tuple[Array, Array]:
        """Its conditional mean, and the weighted residual of mean demand there, from what links leave of the data."""
        pull, weight = self.own_variance * own_cross + self.variance * self.own_mean, self.whole.weight
        own = (pull + self.own_variance * weight * self.mean * target) / self.total
        return own, weight * (target * self.spread - pull * self.mean) / self.total

    def own_given(self, cross_effects: Table) -> tuple[Array, Array]:
        """The mean and the standard deviation of each own-price slope."""
        own_cross, target = (rows_of(vector, self.rows) for vector in (jnp.diag(self.whole.cross), self.whole.target))
        own_cross -= jnp.sum(cross_effects * self.scatter, axis=1)
        mean, _ = self._own_slope(own_cross, target - cross_effects @ self.whole.mean)
        return mean, jnp.sqrt(self.own_variance * self.variance / self.total)

    def slopes(self, left: Unexplained) -> Table:
        """Of the log likelihood, along each cross effect."""
        return self._slopes(left.cross, entries(left.cross, self.rows), left.target)

    def _slopes(self, cross: Table, own_cross: Array, target: Array) -> Table:
        # XLA would work these out anew for each column.
        own, residual, precision = (
            x[:, None] for x in set_apart((*self._own_slope(own_cross, target), 1 / self.variance))
        )
        return (cross - own * self.scatter + residual * self.whole.mean[None]) * precision

    def slopes_after(self, slopes: Table, *changes: tuple[Rows, Array]) -> Table:
        """The `slopes` once each of the `changes`, a column and a value for each row, is added to the cross effects."""
        whole = self.whole
        scatter = sum(values[:, None] * taken_from(whole.scatter, columns) for columns, values in changes)
        with_own = sum(values * entries(self.scatter, columns) for columns, values in changes)
        mean = sum(values * taken_from(whole.mean, columns) for columns, values in changes)
        # The prior's mean cancels in a difference.
        centred = self._replace(own_mean=jnp.zeros_like(self.own_mean))
        return slopes - centred._slopes(*map(jnp.asarray, (scatter, with_own, mean)))

    def joint_step(
        self, key: PRNGKeyArray, left: Unexplained, columns: Int[Array, "links rows"], values: Array, slab: Table
    ) -> Float[Array, "links rows"]:
        """From the `values` in a few `columns` to a draw of them all together. A row's own column stays out.

        Gaussian elimination makes the directions conjugate one by one, and each is then drawn on its own.
        """
        with_own, slopes, slab = (entries(x, columns) for x in (self.scatter, self.slopes(left), slab))
        is_link, identity = columns != self.rows[None], jnp.eye(len(columns))[..., None]
        mean = taken_from(self.whole.mean, columns)
        # The axes are a link, another link, and the row.
        scatter = set_apart(entries(self.whole.scatter, columns[None], rows=columns[:, None]))
        bend = self._bend(scatter, (with_own[:, None], mean[:, None]), (with_own[None], mean[None]), (1, 1, -1))
        precision = jnp.where(is_link[:, None] & is_link[None], bend + identity * (1 / slab)[None], 0.0)
        own_scatter, each = taken_from(self.whole.own_scatter, columns), (with_own, mean)
        least = (
            _LEAST_CURVATURE * jnp.finfo(values.dtype).eps * (self._bend(own_scatter, each, each, (1, -1)) + 1 / slab)
        )

        def along(carry: tuple, inputs: tuple) -> tuple[tuple, None]:
            (precision, slopes, directions, step), (link, normal, least) = carry, inputs
            # Taken out first, so that the matrices can be updated where they lie.
            row, slope, direction = set_apart((precision[link], slopes[link], directions[link]))
            variance = jnp.where(row[link] > jnp.abs(least), 1 / row[link], 0.0)
            length, shares = slope * variance + normal * jnp.sqrt(variance), row * variance[None]
            return (
                precision - shares[:, None] * row[None],
                slopes - shares * slope[None],
                directions - shares[:, None] * direction[None],
                step + length[None] * direction,
            ), None

        slopes = jnp.where(is_link, slopes - values / slab, 0.0)
        start = precision, slopes, jnp.broadcast_to(identity, precision.shape), jnp.zeros_like(values)
        inputs = jnp.arange(len(columns), dtype="uint32"), jax.random.normal(key, least.shape), least

        def eliminated(unroll: bool) -> Callable[[], Array]:
            return lambda: jax.lax.scan(along, start, inputs, unroll=unroll)[0][3]

        # Written out, the turns share an accelerator's kernels.
        return by_platform(cpu=eliminated(False), default=eliminated(True))
