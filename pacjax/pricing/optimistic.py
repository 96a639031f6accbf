"""The optimistic price step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from pacjax.core import checks as check
from pacjax.core.checks import Number
from pacjax.core.compilation import compiled
from pacjax.core.errors import InputError
from pacjax.core.labels import Aligner
from pacjax.core.numerics import divide, in_default_precision, inverse_root, largest, norm, root, select, unmixing
from pacjax.core.platforms import by_platform
from pacjax.inference.data.likelihood import Matrix, Vector
from pacjax.inference.data.models import Forecast
from pacjax.markets.noise import Gaussian
from pacjax.markets.price_sets import AbstractPriceSet
from pacjax.markets.seller import Seller, aligned, price_units

# On a CPU, so many starts climb in turn. Side by side they would make products of such thin matrices that it
# spends most of its time on calling its matrix library.
_FEW_STARTS = 4
# On an accelerator, so many steps are written out, which lets neighbouring steps share kernels and needs no counter.
_FEW_STEPS = 10
# In roundings of its diagonal, for the Gram matrix of a stretch.
_JITTER = 200

Stretch = Float[Array, "holds products"]


class Optimism(NamedTuple):
    """A confidence ellipsoid around a forecast.

    With x the regressor at p, xᵀV⁻¹x = offset + ‖root @ (p − centre)‖².
    """

    radius: Vector
    root: Matrix
    offset: Float[Array, ""]
    norm_bound: Float[Array, ""] | None = None

    def hope(self, margin: Vector, leverage: Array, whitened: Vector) -> tuple[Float[Array, ""], Vector]:
        """‖radius ∘ margin‖ √(offset + leverage), and its gradient, where the leverage's is 2 `whitened` @ root."""
        width, inverse_width = _root_and_inverse(self.offset + leverage)
        size, size_gradient = self.size(margin)
        return size * width, size_gradient * width + size * ((whitened @ self.root) * inverse_width)

    def size(self, margin: Vector) -> tuple[Float[Array, ""], Vector]:
        """‖radius ∘ margin‖, and its gradient."""
        size, inverse_size = _root_and_inverse(jnp.sum((self.radius * margin) ** 2))
        return size, self.radius**2 * margin * inverse_size


class Objective(eqx.Module):
    """The best revenue at p over the ellipsoid: (p − c)·forecast(p) + ‖radius ∘ (p − c)‖ √(xᵀV⁻¹x)."""

    forecast: Forecast
    optimism: Optimism | None
    seller: Seller
    # Of forecast revenue.
    hessian: Matrix

    def __init__(self, forecast: Forecast, optimism: Optimism | None, seller: Seller) -> None:
        self.forecast, self.optimism, self.seller = forecast, optimism, seller
        self.hessian = forecast.theta + forecast.theta.T

    def around(self, anchor: Vector) -> Callable[[Vector], tuple[Float[Array, ""], Vector]]:
        """The objective less forecast revenue at `anchor`, so that float32 can compare close prices, and its gradient.

        The gradient is written out, since automatic differentiation would spend one more product with Θ on it.
        """
        (theta, level, centre), optimism, costs = self.forecast, self.optimism, self.seller.costs
        response = theta @ (anchor - centre)
        pull = response + (anchor - costs) @ theta

        def evaluate(price: Vector) -> tuple[Float[Array, ""], Vector]:
            step, margin = price - anchor, price - costs
            bend = self.hessian @ step
            gain, gradient = jnp.sum(step * (level + pull + bend / 2)), level + pull + bend
            if optimism is None:
                return gain, gradient
            whitened = optimism.root @ (price - centre)
            hope, hope_gradient = optimism.hope(margin, jnp.sum(whitened**2), whitened)
            optimistic = gain + hope, gradient + hope_gradient
            if optimism.norm_bound is None:
                return optimistic
            # No Θ of norm at most K earns more than K‖p − c‖‖p − centre‖ from its slopes.
            slopes, slopes_gradient = jax.value_and_grad(lambda p: norm(p - costs) * norm(p - centre))(price)
            level_width, (size, size_gradient) = root(optimism.offset), optimism.size(margin)
            ceiling = (
                optimism.norm_bound * slopes + size * level_width + step @ level - (anchor - costs) @ response,
                optimism.norm_bound * slopes_gradient + size_gradient * level_width + level,
            )
            return select(ceiling[0] < optimistic[0], ceiling, optimistic)

        return evaluate

    def curvature(self) -> Vector:
        """A diagonal bound on the curvature of forecast revenue, by Gershgorin's circles in price units."""
        units = price_units(self.seller.prices, self.seller.n_products)
        bound = jnp.abs(self.hessian) @ units / units
        # Where revenue is flat, a step of about the whole price range is right.
        floor = largest(jnp.abs(self.forecast.level) * units + self.seller.known_noise.scale * units) / units**2
        return self.seller.prices.projection_metric(jnp.where(bound > 0, bound, floor))


def _root_and_inverse(square: Array) -> tuple[Array, Array]:
    """√square and its inverse, which is finite at 0."""
    inverse = jax.lax.rsqrt(jnp.where(square == 0, 1.0, square))
    return square * inverse, inverse


def ascend(objective: Objective, starts: Float[Array, "starts products"], n_steps: int) -> Vector:
    """The best price that projected gradient ascent reaches from any of `starts`.

    The step size starts at the inverse curvature. It grows after a gain, and a step that would
    lose is not taken but shortened, so no start ends below where it began.
    """
    prices, evaluate = objective.seller.prices, objective.around(starts[0])
    step_sizes = divide(1.0, objective.curvature())

    def climb(start: Vector, unroll: bool = False) -> tuple[Vector, Array]:
        def step(carry: tuple, _: None) -> tuple[Any, None]:
            trial, price, value, gradient, length = carry
            trial_value, trial_gradient = evaluate(trial)
            better = ~(trial_value <= value)  # True for NaN too, which must not be hidden.
            price = jnp.where(better, trial, price)
            value = jnp.where(better, trial_value, value)
            gradient = jnp.where(better, trial_gradient, gradient)
            length = jnp.where(better, jnp.minimum(1.25 * length, 1e6), 0.4 * length)
            trial = prices.project(price + length * step_sizes * gradient)
            return (trial, price, value, gradient, length), None

        first = (
            start,
            start,
            jnp.full((), -jnp.inf, start.dtype),
            jnp.zeros_like(start),
            jnp.ones((), start.dtype),
        )
        (_, price, value, _, _), _ = jax.lax.scan(step, first, length=n_steps + 1, unroll=unroll)
        return price, value

    def on_cpu(starts: Array) -> tuple[Array, Array]:
        return jax.vmap(climb)(starts) if len(starts) > _FEW_STARTS else jax.lax.map(climb, starts)

    on_accelerator = jax.vmap(lambda start: climb(start, unroll=n_steps <= _FEW_STEPS))
    ends, values = by_platform(starts, cpu=on_cpu, default=on_accelerator)
    return jnp.where(jnp.any(jnp.isnan(values)), jnp.nan, ends[jnp.argmax(values)])


def ascend_in_turn(objective: Objective, starts: Stretch, periods: Float[Array, " holds"], n_steps: int) -> Stretch:
    """Prices that will be held one after another, each optimistic under a V that has gained the ones before it.

    V needs no demands, so all climb at once, by products of matrices. In each step a price takes the others where they
    then are. Steps are of the inverse curvature, and none is taken back. There must be no `norm_bound`.
    """
    (theta, level, centre), optimism, costs = objective.forecast, objective.optimism, objective.seller.costs
    assert optimism is not None
    step_sizes, identity = divide(1.0, objective.curvature()), jnp.eye(len(starts))
    pull, project = level + (centre - costs) @ theta, jax.vmap(objective.seller.prices.project)
    # The jitter keeps the Gram matrix positive definite where prices repeat.
    jitter, noise = 1 + _JITTER * jnp.finfo(starts.dtype).eps * identity, identity / periods[None]

    def step(prices: Stretch, _: None) -> tuple[Stretch, None]:
        gaps = prices - centre[None]
        whitened = gaps @ optimism.root.T
        # What is new in each, once the earlier ones are known.
        novel = unmixing(jnp.inner(whitened, whitened) * jitter + noise) @ whitened

        def gradient(price: Vector, gap: Vector, whitened: Vector, novel: Vector) -> Vector:
            _, hope = optimism.hope(price - costs, jnp.maximum(whitened @ novel, 0.0), novel)
            return pull + gap @ objective.hessian + hope

        return project(prices + step_sizes[None] * jax.vmap(gradient)(prices, gaps, whitened, novel)), None

    return jax.lax.scan(step, project(starts), length=n_steps)[0]


def best_price(key: PRNGKeyArray, objective: Objective, start: Vector, n_starts: int, n_steps: int) -> Vector:
    """Ascend from `start` and from `n_starts` − 1 random prices."""
    prices = objective.seller.prices
    others = jax.vmap(lambda key: prices.sample(key, len(start)))(jax.random.split(key, n_starts - 1))
    return ascend(objective, jnp.concatenate([prices.project(start)[None], others]), n_steps)


def optimistic_price(
    key: PRNGKeyArray,
    theta: Any,
    baseline: Any,
    gram: Any,
    radius: Any,
    prices: AbstractPriceSet,
    *,
    costs: Any = None,
    norm_bound: Number | None = None,
    start: Any = None,
    n_starts: int = 32,
    n_steps: int = 300,
) -> Float[Array, " products"]:
    """The price with the best revenue over all Θ with Σᵢ Δᵢ V Δᵢᵀ / βᵢ² ≤ 1, where Δ = Θ − `theta`.

    That revenue is p·(d0 + Θ̂p) + ‖β ∘ p‖ √(pᵀV⁻¹p). It is not concave, so the result is the best
    of several local maxima.

    Args:
        key: A JAX random key, for the starts.
        theta: The estimate Θ̂.
        baseline: d0.
        gram: V = Σ ppᵀ, positive definite.
        radius: β: one number, or one for each product.
        prices: The price set.
        costs: Unit costs c. Revenue is then (p − c)·demand.
        norm_bound: K. The part of the revenue beyond p·d0 is capped at K‖p‖², as ‖Θ‖ ≤ K implies.
        start: The first start. The default is the middle of the price set.
        n_starts: Starts in all.
        n_steps: Gradient steps from each.

    Returns:
        The price of each product.

    Examples:
        With a radius of 0 there is no optimism, and the price is the best one for `theta`.

        >>> import jax, numpy as np, pacjax as pj
        >>> theta, baseline, gram = -np.eye(2), [2.0, 3.0], 10 * np.eye(2)
        >>> price = pj.optimistic_price(jax.random.key(0), theta, baseline, gram, 0.0, pj.Box(0.0, 2.0))
        >>> [round(entry, 2) for entry in price.tolist()]
        [1.0, 1.5]
    """
    key, align = check.random_key(key), Aligner()
    theta = check.square("theta", align("theta", theta, "product", "product"))
    gram = check.square("gram", align("gram", gram, "product", "product"))
    prices, _, baseline, _, costs = aligned(align, prices, None, baseline, None, costs)
    radius, start = align("radius", radius, "product"), align("start", start, "product")
    n_products = len(theta)
    if gram.shape != theta.shape:
        raise InputError(f"gram has shape {gram.shape} and theta has shape {theta.shape}. They must match.")
    if not check.is_traced(gram):
        _check_gram(np.asarray(gram, float))
    baseline = check.array("baseline", baseline, 0, 1)
    seller = in_default_precision(Seller(n_products, prices, Gaussian(1.0), baseline=baseline, costs=costs))
    radius = check.per_product("radius", check.non_negative("radius", radius, 0, 1), n_products)
    bound = None if norm_bound is None else check.positive("norm_bound", norm_bound)
    first = None if start is None else check.per_product("start", check.array("start", start, 0, 1), n_products)
    counts = check.count("n_starts", n_starts), check.count("n_steps", n_steps)
    return _solve(key, theta, gram, radius, bound, seller, first, *counts)


def _check_gram(gram: np.ndarray) -> None:
    sizes = np.sqrt(np.abs(np.outer(np.diag(gram), np.diag(gram))))
    if np.any(np.abs(gram - gram.T) > 1e-4 * sizes):
        raise InputError("gram must be symmetric. It is the sum of p pᵀ over past prices p.")
    rounding = len(gram) * jnp.finfo(jnp.result_type(float)).eps
    if np.any(np.diag(gram) <= 0) or np.linalg.eigvalsh(gram / sizes)[0] <= rounding:
        raise InputError("gram must be positive definite, beyond rounding. Add a small multiple of the identity.")


@compiled
def _solve(
    key: PRNGKeyArray,
    theta: Matrix,
    gram: Matrix,
    radius: Vector,
    norm_bound: Array | None,
    seller: Seller,
    start: Vector | None,
    n_starts: int,
    n_steps: int,
) -> Vector:
    assert seller.baseline is not None
    forecast = Forecast(theta, seller.baseline, jnp.zeros_like(radius))
    objective = Objective(forecast, Optimism(radius, inverse_root(gram), jnp.zeros(()), norm_bound), seller)
    first = seller.prices.middle_and_reach(len(theta))[0] if start is None else start
    return best_price(key, objective, first, n_starts, n_steps)
