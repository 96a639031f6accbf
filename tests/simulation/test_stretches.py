"""Large networks: prices by the stretch, and what else must not be cubic in the number of products."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pacjax as pj
from pacjax import policies, priors
from pacjax.core import machine
from pacjax.core.compilation import compiled
from pacjax.inference.data.models import Evidence, Forecast
from pacjax.inference.data.regression import PotterSteps
from pacjax.pricing import optimistic
from pacjax.pricing.estimators.base import Pace
from pacjax.pricing.limits import share_after_holds
from pacjax.simulation.hardware import Hardware, lanes_that_fit

N, KEY = 64, jax.random.key(0)
OPTIMISM = policies.PacOFU(priors.L0(), pj.samplers.Gibbs())
RECORDS = {"record_prices": True, "record_demands": True, "block_size": 1}


@pytest.fixture(scope="module")
def market():
    return pj.generators.L0(N)(KEY)


potter_steps = compiled(PotterSteps.of)


@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.01, 1.0]), st.sampled_from([1.0, 300.0]))
def test_many_rows_at_once_give_the_ridge_regression_even_where_prices_repeat(seed, spread, size):
    rng = np.random.default_rng(seed)
    xs, ys = size * (1 + spread * rng.normal(size=(6, 10))), rng.normal(size=(6, 2))
    xs[4:], ys[4:] = 0, 0
    steps, gram = potter_steps(np.eye(10), xs, ys), np.eye(10) + xs.T @ xs
    root = np.eye(10) + np.asarray(steps.change, float)
    np.testing.assert_allclose(root @ gram @ root.T, np.eye(10), atol=2e-6 * size + 1e-5)
    np.testing.assert_allclose(np.log1p(steps.leverages).sum(), np.linalg.slogdet(gram)[1], atol=1e-3)
    fitted = np.asarray(steps.errors.T @ steps.gains, float) @ xs.T
    np.testing.assert_allclose(fitted, ys.T @ xs @ np.linalg.solve(gram, xs.T), atol=2e-3)


@pytest.mark.parametrize(("periods", "stretch", "wait"), [(300, 6, 6), (1700, 6, 6), (1900, 6, 12), (1900, 1, 9)])
def test_a_refresh_waits_for_the_nearest_whole_number_of_stretches(periods, stretch, wait):
    evidence = Evidence(None, None, pj.Statistics.empty(1).add(1, 1, periods), periods)
    assert Pace(0.005).next_refresh(evidence, stretch) == periods + wait


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 40)), min_size=4, max_size=4), st.floats(0, 1))
def test_the_share_of_time_on_a_limit_is_that_of_each_period_in_turn(holds, share):
    on_limit, periods = np.array(holds, "float32").T
    found = jax.jit(share_after_holds)(np.array([share]), on_limit[:, None] > 0, periods)
    for now in np.repeat(on_limit, periods.astype(int)):
        share = 0.9 * share + 0.1 * now
    np.testing.assert_allclose(found, [share], atol=1e-5)


def test_rows_that_are_not_played_change_nothing_whatever_they_hold(market):
    policy, keys = policies.Greedy(), jax.random.split(KEY, 4)
    start, rows = policy.init(KEY, market.seller()), np.random.default_rng(0).uniform(0, 2, (2, 4, N))
    record = compiled(lambda *given: policy.record_stretch(keys, start, *given))
    for n_played in 0, 2:
        periods = 3 * (np.arange(4) < n_played)
        state = record(*np.where(periods[:, None] > 0, rows, np.nan), periods)
        jax.tree.map(np.testing.assert_array_equal, state, record(*rows, periods) if n_played else start)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state.statistics))


@pytest.mark.parametrize("centre", [0.0, 0.7])
def test_each_price_of_a_stretch_is_a_peak_of_optimism_under_the_prices_before_it(x64, centre):
    rng, n, periods = np.random.default_rng(0), 6, np.array([1.0, 30.0, 5.0, 200.0])
    theta, baseline, radius = 0.1 * rng.normal(size=(n, n)) - np.eye(n), np.full(n, 2.0), rng.uniform(0.3, 0.6, n)
    seller = pj.Seller(n, pj.Box(-5.0, 5.0), pj.noise.Gaussian(1.0), costs=0.1)
    hope = optimistic.Optimism(jnp.array(radius), jnp.eye(n) / 3, jnp.zeros(()))
    objective = optimistic.Objective(Forecast(*map(jnp.array, (theta, baseline, np.full(n, centre)))), hope, seller)
    prices, gram = optimistic.ascend_in_turn(objective, rng.uniform(0, 2, (4, n)), periods, 3000), 9 * np.eye(n)

    def revenue(p):
        width = ((p - centre) @ np.linalg.solve(gram, p - centre)) ** 0.5
        return (p - 0.1) @ (baseline + theta @ (p - centre)) + np.linalg.norm(radius * (p - 0.1)) * width

    for price, length in zip(np.asarray(prices), periods, strict=True):
        assert all(revenue(price + step) < revenue(price) for step in 1e-3 * rng.normal(size=(50, n)))
        gram += length * np.outer(price - centre, price - centre)


@pytest.mark.parametrize(("hold", "known_baseline"), [(0, True), (0.05, True), (0.05, False)])
def test_a_run_by_stretches_keeps_the_books_of_every_period(market, hold, known_baseline):
    options = {"hold": hold, "checkpoints": 150, "known_baseline": known_baseline, "keep_state": True, **RECORDS}
    assert OPTIMISM.stretch_length(market.seller()) == 4
    run, still = (pj.simulate(KEY, market, policy, 150, **options) for policy in (OPTIMISM, policies.Fixed(1.0)))
    theta, baseline, best = (np.asarray(x, float) for x in (market.theta, market.baseline, market.optimal_price()))
    prices, demands = np.asarray(run.prices[0], float), np.asarray(run.demands[0], float)
    expected = baseline + prices @ theta.T
    losses = best @ (baseline + theta @ best) - np.sum(prices * expected, axis=1)
    np.testing.assert_allclose(run.regret[0], np.cumsum(losses), rtol=1e-4)
    np.testing.assert_allclose(run.revenue[0], np.cumsum(np.sum(prices * demands, axis=1)), rtol=1e-4)
    np.testing.assert_allclose(demands - expected, np.array(still.demands[0]) - baseline - theta.sum(axis=1), atol=1e-4)

    state = jax.tree.map(lambda leaf: np.asarray(leaf[0], float), run.state)
    centred = prices - prices.mean(axis=0)
    assert state.clock.periods == 150
    assert state.clock.updates == state.statistics.observations.value == len(np.unique(prices, axis=0))
    np.testing.assert_allclose(state.statistics.scatter.value, centred.T @ centred, atol=1e-3)
    np.testing.assert_allclose(state.statistics.cross.value, demands.T @ centred, atol=1e-3)
    (_, ridge, root, _), rows = state.learned.ellipsoid, prices if known_baseline else centred
    np.testing.assert_allclose(root.value @ (np.diag(ridge) + rows.T @ rows) @ root.value.T, np.eye(N), atol=1e-3)


def test_checkpoints_change_nothing_and_no_estimate_knows_of_later_periods(market):
    every = pj.simulate(KEY, market, OPTIMISM, 60, checkpoints=60, **RECORDS)
    # Only a refresh changes the error, and they come a stretch apart.
    assert np.diff(np.flatnonzero(np.diff(every.error[0])))[-5:].tolist() == [4] * 5
    for horizon in range(55, 61):
        last = pj.simulate(KEY, market, OPTIMISM, horizon, checkpoints=1, **RECORDS)
        assert last.error[0, -1] == every.error[0, horizon - 1]
        np.testing.assert_allclose(last.regret[0, -1], every.regret[0, horizon - 1], rtol=1e-6)


def test_a_shop_waits_for_no_stretch(market):
    state = OPTIMISM.init(KEY, market.seller())
    for key in jax.random.split(KEY, 12):
        price = OPTIMISM.price(key, state)
        state = OPTIMISM.update(key, state, price, market.demand(key, price))
    assert OPTIMISM.sampler_health(state).transitions == 12


def test_a_history_is_replayed_as_one_regression(market):
    rng = np.random.default_rng(1)
    prices = rng.uniform(0.5, 1.5, (301, N))
    demands = np.asarray(market.baseline) + prices @ np.asarray(market.theta).T + 0.5 * rng.normal(size=prices.shape)
    policy = policies.Policy(pj.estimators.Ridge(learns_scale=False), pj.rules.Greedy())
    start = policy.init(KEY, market.seller())
    state, (ellipsoid, guess) = (
        policy.learn_history(KEY, start, jnp.array(prices), jnp.array(demands), 299),
        start.learned,
    )
    x, y = prices[:299], demands[:299] - np.asarray(market.baseline)
    exact = guess.value + np.linalg.solve(x.T @ x + np.diag(ellipsoid.ridge), x.T @ (y - x @ guess.value.T)).T
    np.testing.assert_allclose(policy.estimate(state), exact, atol=1e-4)
    assert (state.clock.periods, state.clock.updates) == (299, 299)
    np.testing.assert_allclose(state.clock.last_price, prices[298], rtol=1e-6)


class Counting(pj.rules.AbstractRule):
    """Its price tells the time, and its plan adds up the periods."""

    def longest_stretch(self, seller):
        return 0.5

    def init(self, key, belief):
        return 0

    def price(self, key, belief, plan):
        return jnp.full(N, belief.clock.periods / 100)

    def record(self, plan, price, demand, periods):
        return plan + periods


def test_a_users_rule_gets_stretches_by_asking_and_sees_the_clock_move(market):
    policy = policies.Policy(OPTIMISM.estimator, Counting())
    run = pj.simulate(KEY, market, policy, 100, hold=0.1, checkpoints=100, record_prices=True, keep_state=True)
    starts = list(itertools.accumulate(range(50), lambda start, _: start + max(1, start // 10), initial=0))
    assert policy.stretch_length(market.seller()) == 4
    np.testing.assert_allclose(np.unique(run.prices[0]) * 100, [start for start in starts if start < 100], atol=1e-4)
    assert run.state.plan[0] == 100


def test_a_subclass_that_asks_for_stretches_has_its_own_price_charged(market):
    class Cheap(pj.rules.Optimism):
        def longest_stretch(self, seller):
            return 0.5

        def price(self, key, belief, plan):
            return jnp.full(N, 0.25)

    policy = policies.Policy(OPTIMISM.estimator, Cheap())
    prices = policy.price_stretch(jax.random.split(KEY, 4), policy.init(KEY, market.seller()), jnp.ones(4, int))
    assert np.all(prices == 0.25)


def test_whatever_a_stretch_would_change_is_played_step_by_step(market):
    class OwnPrice(pj.rules.Optimism):
        def price(self, key, belief, plan):
            return super().price(key, belief, plan) / 2

    class OwnUpdate(policies.PacOFU):
        def update(self, key, state, price, demand):
            return super().update(key, state, price, demand / 2)

    others = [
        policies.Policy(OPTIMISM.estimator, OwnPrice()),
        OwnUpdate(priors.L0()),
        policies.RidgeOFU(),
        policies.Thompson(priors.L0()),
        policies.PacOFU(priors.OffDiagonal()),
        policies.PacOFU(priors.L0(), norm_bound=3.0),
    ]
    assert [policy.stretch_length(market.seller()) for policy in others] == [1] * len(others)


@pytest.mark.optimised
def test_it_learns_the_scale_from_fewer_prices_than_products_and_finds_a_hub():
    """A few links are five times what the prior expects. One row has thirty."""
    rng, n = np.random.default_rng(2), 200
    theta = -np.eye(n)
    theta[0, 50:80], theta[range(1, 6), range(101, 106)] = 0.2 * rng.choice([-1, 1], 30), 1.5
    market = pj.Market(theta, -(theta + theta.T) @ rng.uniform(0.8, 1.2, n), noise=pj.noise.Gaussian(0.1))
    policy = policies.ValueOfInformation(priors.L0(), curiosity=1e4)
    early, late = (pj.simulate(KEY, market, policy, horizon, keep_state=True).state.learned for horizon in (190, 400))
    assert np.all(early.multiples.cross[0, 1:6] > 2)
    assert np.median(early.multiples.cross) < 1.2
    assert np.abs(late.mean[0] - theta)[:6].max() < 0.1


def test_a_network_that_cannot_fit_is_refused_before_anything_compiles(monkeypatch, compilations):
    monkeypatch.setattr(machine, "memory", lambda: 16 * 10**9)
    markets, policy = pj.generators.L0(50_000), policies.ValueOfInformation(priors.L0())
    with pytest.raises(pj.InputError, match=r"50,000 products needs about 240.0 GB .* allows 16.0 GB"):
        pj.simulate(KEY, markets, policy, 10)
    with pytest.raises(pj.InputError, match=r"A market of 50,000 products needs about 30.0 GB"):
        markets(KEY)
    assert not {"_open", "_draw"} & {name.removeprefix("jit(").removesuffix(")") for name in compilations}
    assert [lanes_that_fit(gigabytes * 10**9, Hardware("cpu", "", 8, None)) for gigabytes in (1, 5, 15)] == [8, 2, 1]


def test_a_large_market_with_no_matrix_is_not_refused():
    class Separate(pj.AbstractMarket):
        def seller(self):
            return pj.Seller(10**5, pj.Box(0.0, 2.0), pj.noise.Gaussian(0.5))

        def expected_demand(self, price):
            return 2 - price

        def clairvoyant(self):
            return pj.Optimum(jnp.ones(10**5), jnp.array(True))

    assert pj.simulate(KEY, Separate(), policies.Fixed(0.5), 4).regret[0, -1] == pytest.approx(10**5)
