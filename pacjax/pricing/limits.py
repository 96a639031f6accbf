"""A price that sits on a limit teaches nothing, so a wrong slope can keep it there for good.

Optimism leaves the limit if the error is no larger than the noise explains. One odd period, such as a short first
week, makes a larger one.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from pacjax.inference.data.likelihood import Matrix, Vector
from pacjax.pricing.ledger import Ledger

# Each period keeps this much of a product's share of time on a limit. So ten periods in a row there make it sit, and
# one retest does not end that.
_MEMORY, _SITTING = 0.9, 0.65
# Periods before these no longer matter to the share.
RECENT_PERIODS = 50

RISING_DEMAND = (
    "on a limit while the policy's own estimate says that demand rises with price. That is seldom true: look for an "
    "odd period in the data, or use a policy that explores."
)


def with_retests(ledger: Ledger, price: Vector, explores: Array | bool = True, room: Vector | None = None) -> Vector:
    """`price`, but any product that would stay on a limit, and has varied too little, goes back to the middle.

    Too little is less than log₂ t periods at the middle would give, so a limit that is right costs about that many.
    Where `explores` is false, nothing changes. With `room`, a retest goes no further than that.
    """
    prices = ledger.seller.prices
    target, _ = prices.middle_and_reach(len(price))
    if room is not None:
        target = jnp.clip(target, price - room, price + room)
    enough = (target - price) ** 2 * jnp.log2(1 + ledger.count.astype(float))
    stays = prices.on_limit(price) & (price == ledger.last_price)
    return jnp.where(explores & stays & (jnp.diag(ledger.statistics.scatter.value) < enough), target, price)


def share_on_limit(before: Vector, on_limit: Bool[Array, " products"], periods: Array | int) -> Vector:
    """Each product's recent share of time on a limit, after `periods` more that were or were not."""
    now = on_limit.astype(float)
    return now + (before - now) * _MEMORY**periods


def rising_at_limit(share: Vector, estimate: Matrix) -> Bool[Array, " products"]:
    """Which products sit on a limit with an estimated own-price slope above 0."""
    return (share > _SITTING) & (jnp.diag(estimate) > 0)
