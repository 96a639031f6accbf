"""What a learner assumes of demand: how a period becomes a row of a regression, and slopes become demand again."""

import abc
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pacjax.core.numerics import divide, select
from pacjax.inference.data.likelihood import Arrival, Likelihood, Matrix, Vector
from pacjax.inference.data.scales import Scales
from pacjax.inference.data.statistics import Means, Row, Statistics
from pacjax.markets.seller import Seller

# With no intercept left in them: V grows by xxᵀ, and B by yxᵀ.
Regressors = tuple[Vector, Vector]

# However wild the slopes are, no price is taken to multiply a demand by more than the exponential of this.
LARGEST_GROWTH = 12.0


class Forecast(NamedTuple):
    """Expected demand at p is level + theta @ (p − centre)."""

    theta: Matrix
    level: Vector
    centre: Vector

    def tangent_at(self, price: Vector) -> "Forecast":
        """The tangent at another `price`, to the curve of constant elasticities that touches this one at its centre."""
        logarithm = divide(self.theta @ (self.centre * jnp.log(price / self.centre)), self.level)
        growth = jnp.exp(jnp.clip(logarithm, -LARGEST_GROWTH, LARGEST_GROWTH))
        return Forecast(growth[:, None] * self.theta * (self.centre / price)[None], growth * self.level, price)


class AbstractModel(eqx.Module):
    """A regression y = intercept + Θx, and all that it remembers beside the statistics.

    The `seller` is that of the coming period, and `time` is how many periods are over.
    """

    # None if it is learned.
    intercept: eqx.AbstractVar[Vector | None]

    @property
    def is_plain(self) -> bool:
        """Whether it fits steady straight lines, so that a period's evidence never changes once it is in the sums."""
        return True

    @property
    def is_curved(self) -> bool:
        """Whether elasticities are constant. A forecast is then the tangent at its centre."""
        return False

    @abc.abstractmethod
    def observe(
        self, seller: Seller, time: Array, means: Means, price: Vector, demand: Vector, periods: Array
    ) -> tuple[Self, Row, Regressors]:
        """After so many `periods` at one price with that mean demand: the model, and what the sums and V gain."""

    def observe_stretch(
        self, seller: Seller, time: Array, means: Means, prices: Array, demands: Array, periods: Array
    ) -> tuple[Self, Row, Regressors]:
        """As `observe` for each row in turn. Rows of no periods change nothing, and give zeros."""

        def hold(carry: tuple[Self, Array, Means], inputs: tuple[Vector, Vector, Array]) -> tuple[Any, Any]:
            (model, time, means), length = carry, inputs[2]
            model, row, regressors = model.observe(seller, time, means, *inputs)
            after, rows = (model, time + length, row.means), (row[1:], regressors)
            return select(length > 0, (after, rows), (carry, jax.tree.map(jnp.zeros_like, rows)))

        (model, _, means), (rows, regressors) = jax.lax.scan(hold, (self, time, means), (prices, demands, periods))
        return model, Row(means, *rows), regressors

    @abc.abstractmethod
    def forecast(self, seller: Seller, time: Array, statistics: Statistics, theta: Matrix) -> Forecast:
        """Demand in the coming period, if these were the slopes."""

    @abc.abstractmethod
    def level_variance(self, seller: Seller, time: Array, statistics: Statistics) -> Float[Array, ""]:
        """The variance of the forecast's level, in units of the noise's."""

    def shifted(self, forecast: Forecast, shift: Vector) -> Forecast:
        """With so much more of the response at every price."""
        return forecast._replace(level=forecast.level + shift)

    def revised(self, statistics: Statistics, theta: Matrix) -> Self:
        """After the `statistics` have gained some rows, and with the estimator's latest slopes."""
        return self

    def restated(self, statistics: Statistics) -> Statistics:
        """The sums as an estimator should see them."""
        return statistics

    def lifetime(self, time: Array) -> Float[Array, ""] | None:
        """For how many periods, in all, the evidence of one period counts. None if nothing is forgotten."""
        return None


class _AbstractPlainModel(AbstractModel):
    """It remembers nothing of a period, so its `observe` takes a whole stretch at once too."""

    def observe_stretch(
        self, seller: Seller, time: Array, means: Means, prices: Array, demands: Array, periods: Array
    ) -> tuple[Self, Row, Regressors]:
        return self.observe(seller, time, means, prices, demands, periods)


class KnownBaseline(_AbstractPlainModel):
    """Linear demand whose baseline the seller is told. If that moves, demand is restated for the first one."""

    intercept: Vector

    def observe(
        self, seller: Seller, time: Array, means: Means, price: Vector, demand: Vector, periods: Array
    ) -> tuple[Self, Row, Regressors]:
        assert seller.baseline is not None
        weight, baseline = periods.astype(price.dtype), jnp.broadcast_to(seller.baseline, demand.shape)
        row = Row.of(means, price, demand + (jnp.broadcast_to(self.intercept, demand.shape) - baseline), weight)
        scale = jnp.sqrt(weight)[..., None]
        return self, row, (scale * price, scale * (demand - baseline))

    def forecast(self, seller: Seller, time: Array, statistics: Statistics, theta: Matrix) -> Forecast:
        assert seller.baseline is not None
        return Forecast(theta, seller.baseline, jnp.zeros_like(self.intercept))

    def level_variance(self, seller: Seller, time: Array, statistics: Statistics) -> Array:
        return jnp.zeros(())


class LearnedBaseline(_AbstractPlainModel):
    """Linear demand whose baseline has a flat prior. Integrating it out centres prices and demands on their means."""

    intercept: None = None

    def observe(
        self, seller: Seller, time: Array, means: Means, price: Vector, demand: Vector, periods: Array
    ) -> tuple[Self, Row, Regressors]:
        row = Row.of(means, price, demand, periods.astype(price.dtype))
        return self, row, (row.u, row.v)

    def forecast(self, seller: Seller, time: Array, statistics: Statistics, theta: Matrix) -> Forecast:
        return Forecast(theta, statistics.means.y.value, statistics.means.x.value)

    def level_variance(self, seller: Seller, time: Array, statistics: Statistics) -> Array:
        return 1 / jnp.maximum(statistics.weight, 1)


def model_for(seller: Seller) -> AbstractModel:
    """That of a policy which was given none."""
    return LearnedBaseline() if seller.baseline is None else KnownBaseline(seller.baseline)


class Evidence(NamedTuple):
    """All that an estimator learns from."""

    seller: Seller
    model: AbstractModel
    statistics: Statistics
    # How many periods are over.
    periods: Int[Array, ""]
    # Own-price slopes that were learned in another way, and are to be held fixed.
    pinned: Vector | None = None
    # In the refresh after a stretch, about how many prices one has.
    stretch: Float[Array, ""] | None = None

    def memory(self, usual: Array | float) -> Array | float:
        """The weight that an average keeps on earlier refreshes, which is `usual` unless prices come in stretches.

        With more prices between refreshes, the average lags more and has fewer draws. The root balances the two.
        """
        return usual if self.stretch is None else usual ** jnp.sqrt(self.stretch)

    @property
    def learns_level(self) -> bool:
        """If so, nothing is known of the market's size before the first period."""
        return self.model.intercept is None

    @property
    def level_variance(self) -> Float[Array, ""]:
        return self.model.level_variance(self.seller, self.periods, self.statistics)

    def likelihood(self, variance: Vector) -> Likelihood:
        """Of Θ, where each product's noise has this variance."""
        arrival = Arrival.BY_THE_PRICE if self.stretch is None else Arrival.BY_THE_STRETCH
        return Likelihood.of(self.statistics, self.model.intercept, variance, arrival)

    def guess(self, noise: Vector) -> Scales:
        """The seller's first guess at the slopes, where the noise has these standard deviations."""
        return Scales.of(self.seller.with_noise(noise), self.statistics.means)

    def forecast(self, theta: Matrix) -> Forecast:
        return self.model.forecast(self.seller, self.periods, self.statistics, theta)
