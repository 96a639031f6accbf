"""A price that sits on a limit teaches nothing, so a wrong slope can keep it there for good.

Optimism leaves the limit if the error is no larger than the noise explains. One odd period, such as a short first
week, makes a larger one. So rules that explore use `Belief.with_retests`, and runs and shops report what is left.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from pacjax.inference.data.likelihood import Matrix, Vector

# Each period keeps this much of a product's share of time on a limit. So ten periods in a row there make it sit, and
# one retest does not end that.
_MEMORY, _SITTING = 0.9, 0.65
# Periods before these no longer matter to the share.
RECENT_PERIODS = 50

RISING_DEMAND = (
    "on a limit while the policy's own estimate says that demand rises with price. That is seldom true: look for an "
    "odd period in the data, or use a policy that explores."
)


def share_on_limit(before: Vector, on_limit: Bool[Array, " products"], periods: Array | int) -> Vector:
    """Each product's recent share of time on a limit, after `periods` more that were or were not."""
    now = on_limit.astype(float)
    return now + (before - now) * _MEMORY**periods


def share_after_holds(before: Vector, on_limit: Bool[Array, "holds products"], periods: Array) -> Vector:
    """As `share_on_limit` for each hold in turn."""
    later = periods @ jnp.tri(len(periods), k=-1, dtype=periods.dtype)
    weights = (1 - _MEMORY**periods) * _MEMORY**later
    return before * _MEMORY ** jnp.sum(periods) + weights @ on_limit.astype(weights.dtype)


def rising_at_limit(share: Vector, estimate: Matrix) -> Bool[Array, " products"]:
    """Which products sit on a limit with an estimated own-price slope above 0."""
    return (share > _SITTING) & (jnp.diag(estimate) > 0)
