"""The result of a simulation."""

import enum

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

Series = Float[Array, "seeds checkpoints"]


class Status(enum.IntEnum):
    """How a seed ended."""

    OK = 0
    NON_FINITE = 1
    STUCK = 2  # Its Markov chain stopped moving.
    INFEASIBLE_PRICE = 3


class Run(eqx.Module):
    """Every seed's record at each checkpoint. A field that does not apply, or was not asked for, is None.

    Attributes:
        periods: The checkpoints. The last is the horizon.
        regret: Cumulative pseudo-regret.
        status: Each seed's `Status`. Failed seeds keep their rows: see `ok`.
        optimal_revenue: The clairvoyant's expected revenue in one period.
        certified: Whether each seed's clairvoyant price is proven optimal. If not, regret may be
            understated, or negative.
        error: ‖Θ̂ − Θ‖ in the Frobenius norm.
        acceptance: The sampler's mean acceptance probability so far.
        divergences: The sampler's divergent transitions so far.
        prices: The price charged in the checkpoint's period.
        distance: How many radii Θ lies from the centre of the confidence set: in the paper's Frobenius
            norm for `PacOFU`, and in the operator norm, with the ridge, for `RidgeOFU`.
        block_size: Seeds that ran side by side. Rounding, and so each seed's exact result, depends on it.
    """

    periods: Int[Array, " checkpoints"]
    regret: Series
    status: Int[Array, " seeds"]
    optimal_revenue: Float[Array, " seeds"]
    certified: Bool[Array, " seeds"]
    block_size: int = eqx.field(static=True)
    error: Series | None = None
    acceptance: Series | None = None
    divergences: Int[Array, "seeds checkpoints"] | None = None
    prices: Float[Array, "seeds checkpoints products"] | None = None
    distance: Series | None = None

    @property
    def ok(self) -> Bool[Array, " seeds"]:
        """Whether each seed ended with `Status.OK`."""
        return self.status == int(Status.OK)

    @property
    def covered(self) -> Bool[Array, "seeds checkpoints"] | None:
        """Whether the confidence set held Θ."""
        return None if self.distance is None else jnp.asarray(self.distance <= 1)


def describe_failures(status: np.ndarray) -> str:
    """Which seeds failed and how, such as "2 of 8 seeds failed: non finite (seeds 1, 5)"; "" if none did."""
    parts = []
    for fault in list(Status)[1:]:
        seeds = np.flatnonzero(status == fault)
        if seeds.size:
            listed = ", ".join(map(str, seeds[:10])) + (", …" if seeds.size > 10 else "")
            parts.append(f"{fault.name.lower().replace('_', ' ')} (seeds {listed})")
    return f"{np.count_nonzero(status)} of {status.size} seeds failed: {'; '.join(parts)}" if parts else ""
