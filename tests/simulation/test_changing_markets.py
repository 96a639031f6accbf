"""Markets with time, state and context."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pacjax as pj
from pacjax import policies
from tests.support.markets import Habit, Season
from tests.support.monte_carlo import assert_mean

KEY = jax.random.key(0)


def test_regret_is_against_each_periods_best_price():
    run = pj.simulate(KEY, Season([[-1.0]], 2.0), policies.Fixed(1.0), 30, checkpoints=30)
    baselines = 2 + np.sin(np.arange(30))
    np.testing.assert_allclose(run.regret[0], np.cumsum((baselines / 2 - 1) ** 2), atol=1e-5)
    assert run.optimal_revenue[0] == pytest.approx(np.mean(baselines**2 / 4))
    assert run.certified.all()
    with pytest.raises(pj.InputError, match="Use hold=0"):
        pj.simulate(KEY, Season([[-1.0]], 2.0), policies.Fixed(1.0), 30, hold=0.1)


def test_a_baseline_that_moves_and_is_told_leaves_the_slopes_to_be_learned_as_if_it_stood_still():
    options = {"record_prices": True, "record_demands": True, "checkpoints": 200, "keep_state": True}
    policy = policies.Policy(pj.estimators.Ridge(learns_scale=False), policies.Dithered().rule)
    run = pj.simulate(KEY, Season([[-1.0]], 2.0), policy, 200, 16, **options)
    shocks = np.asarray(run.demands + run.prices)[..., 0] - 2 - np.sin(np.arange(200))
    assert_mean(shocks.ravel() ** 2, 0.25)
    # The ridge pulls towards the first period's guess, which is the true slope.
    prices, ridge = np.asarray(run.prices)[..., 0], run.state.learned.ellipsoid.ridge[:, 0]
    slopes = -1 + np.sum(prices * shocks, axis=1) / (ridge + np.sum(prices**2, axis=1))
    np.testing.assert_allclose(run.state.learned.theta.value[:, 0, 0], slopes, atol=1e-4)
    np.testing.assert_allclose(
        run.state.statistics.means.y.value[:, 0], np.mean(2 - run.prices[..., 0] + shocks, 1), atol=1e-4
    )
    assert np.all(run.error[:, -1] < 4.5 * 0.5 / np.sqrt(200))


def test_a_rule_sees_the_context_before_it_prices_and_the_market_remembers():
    class Informed(pj.rules.AbstractRule):
        def price(self, key, belief, plan):
            return (2 + belief.seller.context) / 2

    market, options = Habit(pj.Market([[-1.0]], 2.0)), {"record_prices": True, "checkpoints": 20}
    run = pj.simulate(KEY, market, policies.Policy(pj.estimators.Ridge(), Informed()), 20, 3, **options)
    np.testing.assert_allclose(run.regret, 0.0, atol=1e-6)
    # Under any policy, a seed meets the same random part of the state.
    fixed = pj.simulate(KEY, market, policies.Fixed(0.0), 20, 3, **options)
    prices, losses = np.asarray(run.prices[..., 0]), np.diff(fixed.regret, prepend=0)
    np.testing.assert_allclose(2 * prices[:, 1:] - 0.5 * prices[:, :-1], 2 * np.sqrt(losses[:, 1:]), atol=1e-4)
    assert np.ptp(losses[:, 1]) > 0.01


def test_a_generator_may_draw_markets_that_change():
    def draw(key):
        return Habit(pj.Market([[-1.0]], jax.random.uniform(key, minval=1.5, maxval=2.5)))

    run = eqx.filter_jit(pj.simulate)(KEY, draw, policies.Fixed(0.0), 1, 4)
    np.testing.assert_allclose(run.regret[:, 0], run.optimal_revenue, rtol=1e-5)
    assert len(jnp.unique(run.optimal_revenue)) == 4
