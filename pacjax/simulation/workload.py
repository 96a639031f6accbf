"""How much computing a run takes, so that progress follows the work and not the periods.

Holds grow and refreshes thin out, so late periods cost far less than early ones.
"""

import bisect
from typing import NamedTuple, Self

from pacjax.markets.market import AbstractMarket
from pacjax.markets.seller import Seller
from pacjax.pricing.policies.bayesian import AbstractBayesian
from pacjax.simulation.demands import plays_each_period
from pacjax.simulation.episode import Experiment
from pacjax.simulation.schedule import count_holds

# Rough costs on a CPU, in plain steps: of one transition of a chain, and of one period of a market's own `demand`.
_TRANSITION = 5.0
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

    @classmethod
    def of(cls, experiment: Experiment, seller: Seller, hold: float) -> Self:
        policy, source = experiment.policy, experiment.source
        step_share = hold if experiment.whole_holds else 0.0
        refresh_share, refresh_cost, least = step_share, 0.0, 0
        if isinstance(policy, AbstractBayesian):
            refresh_share, refresh_cost = max(step_share, float(policy.refresh)), _TRANSITION * policy.transitions
            least = policy.least_history(seller)
        slow_market = isinstance(source, AbstractMarket) and plays_each_period(source, seller.noise)
        return cls(step_share, refresh_share, refresh_cost, _OWN_DEMAND * slow_market, seller.n_products, least)

    def _in_steps(self, periods: int) -> float:
        young, spacing = min(periods, self.least_history), max(1, int(self.refresh_share * self.least_history))
        refreshes = young / spacing + count_holds(self.refresh_share, periods) - count_holds(self.refresh_share, young)
        return count_holds(self.step_share, periods) + self.refresh_cost * refreshes + self.period_cost * periods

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
