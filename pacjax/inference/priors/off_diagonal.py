"""The paper's prior for a Θ whose diagonal dominates."""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from pacjax import _checks as check
from pacjax._checks import Number
from pacjax._numerics import with_diagonal
from pacjax._random import gamma
from pacjax.inference.conditionals.column_sweep import TwoVariances, sweep
from pacjax.inference.conditionals.entrywise import EntrywiseGaussian
from pacjax.inference.data.likelihood import Likelihood, Matrix
from pacjax.inference.data.scales import Scales
from pacjax.inference.priors.base import AbstractPrior, Draw
from pacjax.inference.priors.l0 import inclusion_log_odds

# A cross effect below about e^(−20) of its scale is held at 0, so that no precision overflows.
_LOG_VARIANCE_FLOOR = -40.0


class Mixture(NamedTuple):
    """For N > 2, x = ±√Γ(1/N, 1) is N(0, b/2) given b ∼ Beta(1/N, ½ − 1/N). For N = 2, b = 1."""

    support: Bool[Array, "products products"]
    log_b: Matrix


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
        # The size of the support mixes slowly, so start near where the prior has it.
        support_key, b_key = jax.random.split(key)
        support = jax.random.bernoulli(support_key, 0.1 if self.printed else 0.9, (setting.n_products,) * 2)
        return Mixture(with_diagonal(support, True), _propose_log_b(b_key, setting.n_products))

    def gaussian_given(self, structure: Mixture, setting: Scales) -> EntrywiseGaussian:
        b = jnp.where(structure.log_b > _LOG_VARIANCE_FLOOR, jnp.exp(structure.log_b), 0.0)
        if self.printed:
            variance = with_diagonal(b / 2, 1.0)
        else:
            variance = with_diagonal((self.scale * setting.slopes) ** 2 * b / 2, math.pi / 2 * setting.own_size**2)
        sign = -1 if self.own_sign == "negative" else 1
        return EntrywiseGaussian(jnp.zeros_like(variance), jnp.where(structure.support, variance, 0.0), sign)

    def move_jointly(
        self, key: PRNGKeyArray, draw: Draw, setting: Scales, likelihood: Likelihood, step_fraction: Array | None
    ) -> tuple[Draw, Matrix]:
        odds_key, rate_key, anchor_key, support_key, b_key, sweep_key = jax.random.split(key, 6)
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
        chance = jax.nn.sigmoid(inclusion_log_odds(odds_key, current.support) - rate)
        rival = Mixture(held | jax.random.bernoulli(support_key, chance, held.shape), _propose_log_b(b_key, n_products))

        # Each entry chooses between its current state and the rival's, by Barker's rule.
        gaussian = self.gaussian_given(current, setting)
        log_odds = _log_weight(rival.log_b) - _log_weight(current.log_b)
        choice = TwoVariances(
            gaussian.variance, self.gaussian_given(rival, setting).variance, log_odds, jnp.zeros_like(held)
        )
        swept = sweep(sweep_key, likelihood, draw.values, jnp.diag(gaussian.mean), choice, gaussian.sign, step_fraction)
        structure = jax.tree.map(lambda new, old: jnp.where(swept.chose_second, new, old), rival, current)
        return Draw(structure, swept.theta), swept.estimate

    def support_of(self, structure: Mixture, n_products: int) -> Array:
        return structure.support

    def summarise_structure(self, structure: Mixture) -> dict[str, Array]:
        return {"support_size": jnp.sum(structure.support)}


def _propose_log_b(key: PRNGKeyArray, n_products: int) -> Matrix:
    """Kumaraswamy's distribution with the Beta's parameters: close to it, and drawn without a loop."""
    shape = (n_products, n_products)
    if n_products <= 2:
        return jnp.zeros(shape)
    exponent = jax.random.exponential(key, shape) / (0.5 - 1 / n_products)
    tiny = jnp.finfo(exponent.dtype).eps ** 2
    return n_products * jnp.log1p(-jnp.clip(jnp.exp(-exponent), tiny, 1 - jnp.sqrt(tiny)))


def _log_weight(log_b: Matrix) -> Matrix:
    """The Beta's log density less Kumaraswamy's, up to a constant."""
    n_products = len(log_b)
    if n_products <= 2:
        return jnp.zeros_like(log_b)
    return -(0.5 + 1 / n_products) * jnp.log(jnp.expm1(log_b) / jnp.expm1(log_b / n_products))
