"""The interface of an estimator."""

import abc
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from pacjax.core import checks as check
from pacjax.core.numerics import divide, factorisation, operator_norm
from pacjax.core.packing import repeated
from pacjax.core.random import fast_key
from pacjax.inference.data.ellipsoid import Ellipsoid
from pacjax.inference.data.likelihood import Matrix, Vector
from pacjax.inference.data.models import Evidence
from pacjax.inference.diagnostics.health import Health
from pacjax.markets.seller import Seller


class Pace(NamedTuple):
    """A refresh comes whenever the evidence has grown by `share`, and by one period at least.

    Evidence of less than `least` periods must grow by that share of `least`, or by a quarter if that is less.
    """

    share: Array | float
    least: int = 0

    def next_refresh(self, evidence: Evidence, stretch: Array | int = 1) -> Int[Array, ""]:
        """The number of periods at which it falls due. It cannot overflow.

        A short stretch costs as much as a full one, so the wait is a whole number of `stretch`es of so many periods.
        """
        weight = evidence.statistics.weight
        growth = jnp.maximum(self.share * weight, jnp.minimum(self.share * self.least, weight / 4))
        growth = jnp.where(stretch > 1, stretch * jnp.round(growth / stretch), growth)
        return evidence.periods + jnp.minimum(
            jnp.clip(growth, stretch, 2**30).astype(int), 2**31 - 1 - evidence.periods
        )


class Effort(NamedTuple):
    """Rough costs, by which blocks of seeds are sized and progress is reported."""

    # The memory of one seed, in matrices of Θ's size.
    matrices: int = 30
    # The time of one refresh, in plain steps.
    refresh_cost: float = 0.0
    pace: Pace = Pace(0.0)
    # At most so many prices come between two refreshes, for the sake of a stretch.
    stretch: int = 1
    # The memory of a seed that has a CPU to itself, whose matrices are then updated where they lie.
    # A run is refused if that is too much, so it is 0 for a part whose needs are not known.
    matrices_in_place: int = 0


class AbstractEstimator(eqx.Module):
    """Subclass this for an estimator of your own, and give `init`, `on_refresh` and `mean`. It then serves every rule.

    Its state is any pytree whose shapes never change. `evidence` has the `seller`, the number of `periods` so far, and
    their `statistics`. By default the ellipsoid is that of `Ridge()`, found anew at each use, and draws are normal
    within it.
    """

    # How many refreshes bring it up to date after a whole history has come at once.
    catch_up_refreshes: ClassVar[int] = 1

    def __check_init__(self) -> None:
        check.overrides(self, AbstractEstimator)

    @abc.abstractmethod
    def init(self, key: PRNGKeyArray, evidence: Evidence) -> Any:
        """The state before the first period."""

    @abc.abstractmethod
    def on_refresh(self, key: PRNGKeyArray, state: Any, evidence: Evidence) -> Any:
        """The state after the costly work, which comes at the estimator's `pace`."""

    @abc.abstractmethod
    def mean(self, state: Any) -> Matrix:
        """The estimate of Θ."""

    def record(self, state: Any, x: Vector, y: Vector) -> Any:
        """The state after the cheap work of every period or hold, in which y = Θx + one period's noise."""
        return state

    def record_stretch(self, state: Any, xs: Array, ys: Array, count: Int[Array, ""]) -> Any:
        """As `record` for the first `count` rows in turn. The other rows are 0."""
        return repeated(count, lambda row, state: self.record(state, xs[row], ys[row]), state, "estimator.record")

    @property
    def follows_stretches(self) -> bool:
        """Whether only a refresh changes the mean, and one refresh can take in many new prices."""
        return False

    def pace(self, seller: Seller) -> Pace:
        """When it wants a refresh."""
        return Pace(0.005)

    def ellipsoid(self, state: Any, evidence: Evidence) -> Ellipsoid:
        """The shape of confidence sets around the mean."""
        return Ellipsoid.fitted(evidence, 1.0)[0]

    def tempered_noise(self, state: Any, evidence: Evidence) -> Vector:
        """Each product's standard deviation of noise, as the draws assume it."""
        return self.ellipsoid(state, evidence).noise

    def draw(self, key: PRNGKeyArray, state: Any, evidence: Evidence) -> Matrix:
        """A plausible Θ."""
        ellipsoid, mean = self.ellipsoid(state, evidence), self.mean(state)
        return mean + (ellipsoid.noise[:, None] * jax.random.normal(fast_key(key), mean.shape)) @ ellipsoid.root.value

    def distance(
        self, state: Any, evidence: Evidence, error: Matrix, level_error: Vector, radius: Vector
    ) -> Float[Array, ""]:
        """An `error` of the mean, in radii. The default is the operator norm, on which optimistic revenue depends."""
        slopes = factorisation(jnp.linalg.solve)(self.ellipsoid(state, evidence).root.value.T, error.T).T
        errors = jnp.column_stack([slopes, level_error])
        return jnp.where(jnp.all(radius > 0), operator_norm(divide(errors, radius[:, None])), jnp.inf)

    def sampler_health(self, state: Any) -> Health | None:
        """How its Markov chain has fared, if it has one."""
        return None

    def for_theorem(self) -> Self:
        """The same estimator, without any safeguard that the proof of a confidence radius does not allow for."""
        return self

    @property
    def takes_a_model(self) -> bool:
        """Whether each refresh goes by the statistics as they then are. A model may restate or discount them."""
        return True

    def check_seller(self, seller: Seller) -> None:
        """Raise if it cannot serve this seller."""

    def expected_effort(self, seller: Seller) -> Effort:
        return Effort()
