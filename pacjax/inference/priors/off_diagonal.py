"""The paper's prior for a Θ whose diagonal dominates.

The structure is the support, and a variance for each entry that makes it ±√Γ(1/N, 1). A Gibbs cycle chooses between the
current state and a proposed one. An entry is held at 0 when its variance is below e⁻⁴⁰ of its unit, as an eighth of
them are at 20 products. The data cannot tell such an entry from one outside the support, so both kinds are redrawn
together with the support's share. The printed prior, whose diagonal may leave the support too, lacks this move.

On a fixed history, effects too faint for the data to show are also redrawn, and a large effect may change places with
another in its row.
"""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from pacjax.core import checks as check
from pacjax.core.checks import Number
from pacjax.core.numerics import diagonals, metropolis, with_diagonal
from pacjax.core.platforms import set_apart
from pacjax.core.random import beta_below, gamma, open_uniform
from pacjax.inference.conditionals import passes
from pacjax.inference.conditionals.column_cycle import cycle
from pacjax.inference.conditionals.entry import TwoVariances
from pacjax.inference.conditionals.entrywise import EntrywiseGaussian
from pacjax.inference.conditionals.exchange import exchange
from pacjax.inference.conditionals.sheared import Sheared
from pacjax.inference.data.likelihood import Likelihood, Matrix
from pacjax.inference.data.scales import Scales
from pacjax.inference.priors.base import AbstractPrior, Draw
from pacjax.inference.priors.l0 import inclusion_share

# A cross effect below about e^(−20) of its scale is held at 0, so that no precision overflows.
_LOG_VARIANCE_FLOOR = -40.0
# Effects are faint if redrawing them all changes the log likelihood by about this much.
_FAINT = 0.05


class Mixture(NamedTuple):
    """For N > 2, x = ±√Γ(1/N, 1) is N(0, b/2) given b ∼ Beta(1/N, ½ − 1/N). For N = 2, b = 1.

    b spans many orders of magnitude, and its N-th `root` is nearly uniform. Outside the support it means nothing.
    """

    support: Bool[Array, "products products"]
    root: Matrix


class OffDiagonal(AbstractPrior):
    """A support J of weight |J|⁻² / C(N², |J|), a half-normal diagonal, and ±√Γ(1/N, 1) cross effects.

    The weights are conditioned on the support holding the diagonal, which makes them favour a nearly
    full one. The diagonal's mean is a typical own-price slope for the baseline and the price set.
    Most cross effects are tiny and a few are large: for many alike ones, see `Shrinkage`.

    Args:
        scale: The unit of the cross effects, relative to a typical own-price slope.
        own_sign: "negative" or "positive". The default is negative, unless `printed`.
        printed: Follow the paper instead: any entry may leave the support, the diagonal is
            |N(0, 1)|, and the unit is 1 whatever `scale`.
    """

    scale: Array
    own_sign: str = eqx.field(static=True)
    printed: bool = eqx.field(static=True)
    joint_move_redraws_values: ClassVar[bool] = True

    def __init__(self, *, scale: Number = 0.3, own_sign: str | None = None, printed: bool = False) -> None:
        self.scale = check.positive("scale", scale)
        self.printed = check.flag("printed", printed)
        default = "positive" if printed else "negative"
        self.own_sign = check.choice("own_sign", default if own_sign is None else own_sign, ("negative", "positive"))

    def initial_structure(self, key: PRNGKeyArray, setting: Scales) -> Mixture:
        # The support starts at about the size that the prior gives it.
        return _propose(key, 0.1 if self.printed else 0.9, jnp.eye(setting.n_products, dtype=bool))

    def gaussian_given(self, structure: Mixture, setting: Scales) -> EntrywiseGaussian:
        b = jnp.where(structure.root > _least_root(setting.n_products), structure.root**setting.n_products, 0.0)
        if self.printed:
            variance = with_diagonal(b / 2, 1.0)
        else:
            variance = with_diagonal((self.scale * setting.slopes) ** 2 * b / 2, math.pi / 2 * setting.squared_own_size)
        sign = -1 if self.own_sign == "negative" else 1
        return EntrywiseGaussian(jnp.zeros_like(variance), jnp.where(structure.support, variance, 0.0), sign)

    def resample_structure(self, key: PRNGKeyArray, draw: Draw, setting: Scales) -> Mixture:
        """Which of the cross effects that are 0 are in the support, with a b below the floor, and which are outside.

        The data cannot tell, so the size of the support takes long strides here. In the cycle it only creeps.
        """
        if self.printed or setting.n_products <= 2:
            return draw.structure
        return _redrawn_below(key, draw.structure, _least_root(setting.n_products))

    def _with_faint_effects_redrawn(
        self, key: PRNGKeyArray, draw: Draw, scales: Scales, likelihood: Likelihood
    ) -> Draw:
        """As `resample_structure`, for all effects that the data can hardly tell from 0, by Metropolis's rule."""
        (structure_key, value_key, accept_key), n_products = jax.random.split(key, 3), scales.n_products
        scatters = diagonals(likelihood.scatter)
        curvature = (scatters + likelihood.weight * likelihood.mean[None] ** 2) / likelihood.variance[:, None]
        information = jnp.sum((self.scale * scales.slopes) ** 2 / 2 * curvature)
        # The mean of b, counting only roots below r, is about r^(N + 1) / (N + 1).
        limit = (_FAINT * (n_products + 1) / information) ** (1 / (n_products + 1))
        limit = jnp.clip(limit, _least_root(n_products), 0.5 ** (1 / n_products))
        structure = _redrawn_below(structure_key, draw.structure, limit)
        changed = (structure.root != draw.structure.root) | (structure.support != draw.structure.support)
        spread = jnp.sqrt(self.gaussian_given(structure, scales).variance)
        normals = set_apart(jax.random.normal(value_key, (spread.size,))).reshape(spread.shape)
        values = jnp.where(changed, spread * normals, draw.values)

        # The roots that changed were drawn from a flat density, where the prior's is a power of 1 − b.
        new, old = (
            jnp.where(changed & each.support, each.root**n_products, 0.0) for each in (structure, draw.structure)
        )
        log_ratio = (_second_shape(n_products) - 1) * jnp.sum(set_apart(jnp.log((1 - new) / (1 - old))))
        log_ratio += likelihood.change(draw.values, values - draw.values)
        return metropolis(accept_key, log_ratio, Draw(structure, values), draw)[0]

    def _exchanged(self, key: PRNGKeyArray, draw: Draw, scales: Scales, likelihood: Likelihood) -> Draw:
        gaussian = self.gaussian_given(draw.structure, scales)
        rows = Sheared.of(likelihood, jnp.diag(gaussian.mean), jnp.diag(gaussian.variance))
        values, origins = exchange(key, rows, draw.values, scales.slopes, gaussian.sign)
        return Draw(jax.tree.map(lambda part: jnp.take_along_axis(part, origins, 1), draw.structure), values)

    def move_jointly(
        self, key: PRNGKeyArray, draw: Draw, setting: Scales, likelihood: Likelihood, step_fraction: Array | None
    ) -> tuple[Draw, Matrix]:
        if not likelihood.repays_more_moves(step_fraction) or self.printed or setting.n_products <= 2:
            return self._cycle(key, draw, setting, likelihood, step_fraction)

        def one_round(key: PRNGKeyArray, draw: Draw) -> tuple[Draw, Matrix]:
            faint_key, cycle_key = jax.random.split(key)
            draw = self._with_faint_effects_redrawn(faint_key, draw, setting, likelihood)
            return self._cycle(cycle_key, draw, setting, likelihood, None)

        exchange_key, key = jax.random.split(key)
        draw = self._exchanged(exchange_key, draw, setting, likelihood)
        return passes.in_rounds(one_round, key, draw, likelihood, step_fraction)

    def _cycle(
        self, key: PRNGKeyArray, draw: Draw, setting: Scales, likelihood: Likelihood, step_fraction: Array | None
    ) -> tuple[Draw, Matrix]:
        odds_key, rate_key, anchor_key, rival_key, cycle_key = jax.random.split(key, 5)
        current, n_products = draw.structure, setting.n_products
        if self.printed:
            # Holding one entry, chosen at random, keeps the support from emptying. Given that
            # choice the weight of size k is k⁻³.
            lottery = jnp.where(current.support, jax.random.uniform(anchor_key, current.support.shape), -1.0)
            anchor = jnp.arange(lottery.size).reshape(lottery.shape) == jnp.argmax(lottery)
            held, power = anchor, 3.0
        else:
            held, power = jnp.eye(n_products, dtype=bool), 2.0
        # k^(−power) ∝ ∫ s^(power − 1) e^(−sk) ds, so given s it is one more factor on each entry's odds.
        rate = gamma(rate_key, power) / jnp.sum(current.support)
        chance = jax.nn.sigmoid(inclusion_share(odds_key, current.support).log_odds - rate)
        rival = _propose(rival_key, chance, held)

        # Each entry chooses between its current state and the rival's, by Metropolis's rule.
        gaussian = self.gaussian_given(current, setting)
        new, old = (jnp.where(mixture.support, _log_weight(mixture.root), 0.0) for mixture in (rival, current))
        log_odds = with_diagonal(new - old, 0.0)
        choice = TwoVariances(
            gaussian.variance, self.gaussian_given(rival, setting).variance, log_odds, jnp.zeros_like(held)
        )
        cycled = cycle(
            cycle_key, likelihood, draw.values, jnp.diag(gaussian.mean), choice, gaussian.sign, step_fraction
        )
        switched = set_apart(cycled.chose_second)
        structure = jax.tree.map(lambda new, old: jnp.where(switched, new, old), rival, current)
        return Draw(structure, cycled.theta), cycled.estimate

    def support_of(self, structure: Mixture, n_products: int) -> Array:
        return structure.support

    def summarise_structure(self, structure: Mixture) -> dict[str, Array]:
        return {"support_size": jnp.sum(structure.support)}


def _redrawn_below(key: PRNGKeyArray, mixture: Mixture, limit: Array | float) -> Mixture:
    """A reversible move of the cross effects that are outside the support or have a root below `limit`.

    It takes the root's density there as flat. The share w of `inclusion_share` is drawn with those entries summed
    out, which leaves a truncated Beta.
    """
    (support, root), (rate_key, share_key, member_key) = mixture, jax.random.split(key, 3)
    below = with_diagonal(~support | (root <= limit), False)
    hidden = limit * _density_at_zero(len(root)) * jnp.exp(-gamma(rate_key, 2.0) / jnp.sum(support))
    count = jnp.sum(below)
    share = beta_below(share_key, 1.0 + jnp.stack([below.size - count, count]), 1 - hidden) / (1 - hidden)
    chance = share * hidden / (1 - share + share * hidden)
    uniform, redrawn = _uniforms(member_key, len(root)), below & (share < 1)
    return Mixture(
        jnp.where(redrawn, uniform < chance, support),
        jnp.where(redrawn, limit * jnp.minimum(uniform / chance, 1.0), root),
    )


def _second_shape(n_products: int) -> float:
    return 0.5 - 1 / n_products


def _least_root(n_products: int) -> float:
    return math.exp(_LOG_VARIANCE_FLOOR / n_products)


def _density_at_zero(n_products: int) -> float:
    """The root r has the density (1 − rᴺ)^(β − 1) N / B(1/N, β), where β is the Beta's second shape."""
    return n_products * math.gamma(0.5) / (math.gamma(1 / n_products) * math.gamma(_second_shape(n_products)))


def _uniforms(key: PRNGKeyArray, n_products: int) -> Matrix:
    """Drawn as one long row, which fills a processor's vectors better than many short ones."""
    return set_apart(open_uniform(key, (n_products**2,))).reshape(n_products, n_products)


def _propose(key: PRNGKeyArray, chance: Array | float, held: Array) -> Mixture:
    """Each entry is in the support by `chance`, or if it is `held`. Its root has the density β (1 − r)^(β − 1).

    That needs no loop to draw. It also favours a large b more than the prior does, as data often do.
    """
    n_products, uniform = len(held), _uniforms(key, len(held))
    chances = jnp.where(held, 1.0, chance)
    if n_products <= 2:
        return Mixture(uniform < chances, jnp.ones_like(uniform))
    # Given that it is below the chance, the same number is uniform again.
    logarithms = set_apart(jnp.log(set_apart(jnp.minimum(uniform / chances, 1.0).ravel())))
    roots = set_apart(1 - jnp.exp(logarithms / _second_shape(n_products)))
    return Mixture(uniform < chances, roots.reshape(uniform.shape))


def _log_weight(root: Matrix) -> Matrix:
    """The prior's log density of the root less that of `_propose`."""
    n_products = len(root)
    if n_products <= 2:
        return jnp.zeros_like(root)
    # (1 − rᴺ) / (1 − r) = 1 + r + … + rᴺ⁻¹, summed by doubling the number of terms, which nothing cancels in.
    total, power = jnp.ones_like(root), root
    for digit in bin(n_products)[3:]:
        total, power = total * (1 + power), power**2
        if digit == "1":
            total, power = total + power, power * root
    shape = _second_shape(n_products)
    return (shape - 1) * set_apart(jnp.log(total)) + math.log(_density_at_zero(n_products) / shape)
