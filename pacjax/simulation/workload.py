"""How much computing a run takes, so that progress follows the work and not the periods.

Holds grow and refreshes thin out, so late periods cost far less than early ones.
"""

import bisect
from typing import NamedTuple, Self

from pacjax.markets.market import AbstractMarket
from pacjax.markets.seller import Seller
from pacjax.pricing.estimators.base import Effort
from pacjax.pricing.policies.base import AbstractPolicy
from pacjax.simulation.schedule import count_holds

# The rough cost of one period of a market's own `demand` on a CPU, in plain steps.
_OWN_DEMAND = 0.1
# A step costs about as much as this many entries of Θ, whatever the size.
_FIXED_ENTRIES = 200
_LONGEST_CALL, _ENTRIES_A_CALL = 2000, 2 * 10**8


class Workload(NamedTuple):
    """Steps and refreshes each come whenever the history has grown by their share."""

    step_share: float
    refresh_share: float
    # In plain steps.
    refresh_cost: float
    period_cost: float
    n_products: int
    # Refreshes are spaced as if the history were at least this long.
    least_history: int = 0
    # And so many prices come between two of them.
    stretch: int = 1

    @classmethod
    def of(cls, market: AbstractMarket, policy: AbstractPolicy, seller: Seller, effort: Effort, hold: float) -> Self:
        step_share, (share, least) = hold * policy.learns_whole_holds, effort.pace
        each_period = not market.draws_whole_holds and market.additive_noise(seller) is None
        costs = effort.refresh_cost, _OWN_DEMAND * each_period
        return cls(step_share, max(step_share, float(share)), *costs, seller.n_products, least, effort.stretch)

    def _in_steps(self, periods: int) -> float:
        young, spacing = min(periods, self.least_history), max(1, int(self.refresh_share * self.least_history))
        refreshes = young / spacing + count_holds(self.refresh_share, periods) - count_holds(self.refresh_share, young)
        steps = count_holds(self.step_share, periods)
        refreshes = min(refreshes, steps / self.stretch)
        return steps + self.refresh_cost * refreshes + self.period_cost * periods

    def until(self, periods: int) -> int:
        """One seed's work in its first `periods`, in a unit that is the same for all experiments."""
        return round(self._in_steps(periods) * (_FIXED_ENTRIES + self.n_products**2))

    @property
    def steps_a_call(self) -> int:
        """The host regains control after the work of so many plain steps, to report progress and to notice Ctrl-C."""
        return min(_LONGEST_CALL, max(100, _ENTRIES_A_CALL // self.n_products**2))

    def reach(self, period: int, n_steps: int, horizon: int) -> int:
        """The period that the work of `n_steps` plain steps leads to from `period`. It is at least the next."""
        ahead = range(period + 1, horizon)
        return period + 1 + bisect.bisect_left(ahead, self._in_steps(period) + n_steps, key=self._in_steps)
