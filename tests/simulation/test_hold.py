"""Held prices: the schedule, the shocks of a hold, the weighted update, and whole runs against a plain loop."""

import functools
import math
from fractions import Fraction

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import pacjax as pj
from pacjax import policies, priors, samplers
from pacjax.core.compilation import compiled
from pacjax.inference.data.models import Evidence
from pacjax.inference.diagnostics.health import Health
from pacjax.markets import noise as noises
from pacjax.pricing.estimators.base import Pace
from pacjax.simulation.schedule import Clock, Schedule, checked_hold, count_holds
from tests.support.monte_carlo import assert_mean, standard_error

KEY = jax.random.key(0)
THETA, BASELINE = np.array([[-1.0, 0.3], [0.0, -0.8]]), np.array([1.5, 1.8])
MARKET = pj.Market(THETA, BASELINE, features=[0.0, 1.0])
NOISES = pytest.mark.parametrize("kind", noises.KINDS.values(), ids=noises.KINDS)
STANDARD = {
    noises.Gaussian: stats.norm(),
    noises.Laplace: stats.laplace(scale=0.5**0.5),
    noises.Uniform: stats.uniform(-(3**0.5), 2 * 3**0.5),
}


def hold_lengths(share, horizon):
    lengths, t = [], 0
    while t < horizon:
        lengths.append(min(max(1, math.floor(Fraction(str(share)) * t)), horizon - t))
        t += lengths[-1]
    return np.array(lengths)


next_stretch = jax.jit(lambda schedule, clock: schedule.next_stretch(clock, whole_holds=True))


def hold_ends(share, horizon):
    schedule, clock, ends = Schedule(checked_hold(share, 1), np.asarray(horizon)), Clock.at_start(), [0]
    while ends[-1] < horizon:
        clock = next_stretch(schedule, clock)
        ends += clock.steps.end.tolist()
    return np.array(ends[1 : ends.index(horizon) + 1])


@given(st.integers(0, 99), st.integers(1, 5000))
def test_a_price_stays_for_its_share_of_the_history(percent, horizon):
    np.testing.assert_array_equal(hold_ends(percent / 100, horizon), np.cumsum(hold_lengths(percent / 100, horizon)))


@pytest.mark.parametrize("share", [0.004, 0.02, 0.9])
def test_the_schedule_reaches_the_longest_horizon(share):
    ends = hold_ends(share, 2**31 - 2)
    np.testing.assert_allclose(np.diff(ends)[:-1], np.maximum(share * ends[:-2], 1), rtol=1e-6, atol=1)
    assert count_holds(share, 2**31 - 2) == pytest.approx(len(ends), rel=0.3 if share > 0.5 else 0.02)


class Recorder(policies.AbstractPolicy):
    """Moves its price at each chance. Its estimate's error is the sum of the first product's shocks, plus 1,000."""

    def init(self, key, seller):
        return jnp.zeros(())

    def price(self, key, state):
        return jax.random.uniform(key, (2,))

    def update(self, key, state, price, demand):
        return state + (demand - MARKET.expected_demand(price))[0]

    def estimate(self, state):
        return MARKET.theta.at[0, 0].add(1000 + state)


class FastRecorder(Recorder):
    def update_held(self, key, state, price, demand, periods):
        return state + periods * (demand - MARKET.expected_demand(price))[0]


def summed_shocks(market, policy, checkpoints, hold, n_seeds=4096):
    settings = {"hold": hold, "checkpoints": checkpoints, "block_size": 1024, "record_prices": True}
    run = pj.simulate(KEY, market, policy, int(checkpoints[-1]), n_seeds, **settings)
    return np.diff(np.asarray(run.error, float), prepend=1000), run


def assert_sum_of(samples, periods, kind):
    """The first four moments of a sum of so many shocks of standard deviation 0.5."""
    kurtosis = {noises.Gaussian: 0.0, noises.Laplace: 3.0, noises.Uniform: -1.2}[kind]
    standardised = samples / (0.5 * np.sqrt(periods))
    for power, expected in (1, 0.0), (2, 1.0), (3, 0.0), (4, 3 + kurtosis / periods):
        assert_mean(standardised**power, expected)


@NOISES
@pytest.mark.optimised
def test_a_hold_has_the_shocks_of_its_periods_whether_or_not_the_policy_sees_each(kind):
    market, lengths = pj.Market(THETA, BASELINE, noise=kind(0.5)), hold_lengths(0.5, 200)
    whole, fast = summed_shocks(market, FastRecorder(), np.cumsum(lengths), 0.5, 16_384)
    assert_sum_of(whole, lengths, kind)
    single, slow = summed_shocks(market, Recorder(), np.arange(1, 201), 0.5, 16_384)
    # Uniform on [−1, 1]. High powers of Laplace shocks are too skewed for 200 comparisons by standard errors.
    even = 2 * STANDARD[kind].cdf(single / 0.5) - 1
    for power in 1, 2, 3, 4, 20:
        assert_mean(even**power, (1 - power % 2) / (power + 1))
    assert_mean(even[:, 1:] * even[:, :-1], 0.0)
    assert_mean(even[:, 1:] ** 2 * even[:, :-1] ** 2, 1 / 9)
    # Both meet the same shocks, and a price that is asked for only when a hold begins.
    paired = lengths <= (noises.LONGEST_UNIFORM_SUM if kind is noises.Uniform else np.inf)
    totals = np.add.reduceat(single, np.cumsum(lengths) - lengths, axis=1)
    np.testing.assert_allclose(totals[:, paired], whole[:, paired], atol=1e-3)
    np.testing.assert_array_equal(slow.prices, np.repeat(fast.prices, lengths, axis=1))
    np.testing.assert_allclose(slow.regret[:, np.cumsum(lengths) - 1], fast.regret, rtol=1e-5)


@NOISES
def test_the_shocks_of_a_hundred_million_periods(kind):
    firsts, lengths = jnp.arange(20_000), jnp.full(20_000, 10**8)
    assert_sum_of(np.asarray(compiled(kind.totals)(kind([0.5]), KEY, firsts, lengths).shock, float), 10**8, kind)


@pytest.mark.parametrize("periods", [noises.LONGEST_UNIFORM_SUM + 1, 60])
def test_the_rule_for_long_uniform_holds_has_its_stated_error(periods):
    normals = np.linspace(-6, 6, 241)
    with jax.enable_x64(True):
        totals = np.asarray(noises._uniform_total(normals, float(periods)))
    exact = stats.irwinhall(periods).cdf((totals / np.sqrt(3) + periods) / 2)
    assert np.abs(exact - stats.norm.cdf(normals)).max() < 0.01 / periods**2


class Counts(pj.Market):
    def demand(self, key, price):
        return self.expected_demand(price) + jax.random.poisson(key, 0.25, (2,)) - 0.25


class FastCounts(Counts):
    def held_demand(self, key, price, periods):
        return self.expected_demand(price) + jax.random.poisson(key, 0.25 * periods, (2,)) / periods - 0.25


class Quiet(FastCounts):
    def demand(self, key, price):
        return self.expected_demand(price)


def test_a_market_of_ones_own_is_played_period_by_period_unless_it_offers_more():
    lengths = hold_lengths(0.5, 60)
    play = functools.partial(summed_shocks, checkpoints=np.cumsum(lengths), hold=0.5)
    summed, offered = (play(kind(THETA, BASELINE), FastRecorder())[0] for kind in (Counts, FastCounts))
    np.testing.assert_allclose(summed, play(Counts(THETA, BASELINE), Recorder())[0], atol=1e-3)
    assert np.abs(summed - offered).max() > 0.5
    for totals in summed, offered:
        for power, expected in (1, 0.0), (2, lengths / 4), (3, lengths / 4):
            assert_mean(totals**power, expected)
    np.testing.assert_allclose(play(Quiet(THETA, BASELINE), FastRecorder())[0], 0.0, atol=1e-3)


def test_a_subclass_that_changes_the_update_is_not_bypassed():
    class Deaf(policies.Greedy):
        def update(self, key, state, price, demand):
            return state

    run = pj.simulate(KEY, MARKET, Deaf(), 300, hold=0.2)
    assert np.ptp(run.error) == 0


@pytest.mark.parametrize("baseline", [BASELINE, None], ids=["known", "learned"])
def test_a_weighted_update_equals_that_many_single_ones(baseline, x64):
    seller, rng = pj.Seller(2, pj.Box(0, 2), pj.noise.Gaussian(0.5), baseline=baseline), np.random.default_rng(0)
    for policy in policies.RidgeOFU(), policies.PacOFU(priors.L0(), samplers.Gibbs()):
        held = single = policy.init(KEY, seller)
        for periods in 1, 7, 1, 30, 4:
            price, demands = rng.uniform(0, 2, 2), rng.normal(0, 0.5, (periods, 2))
            demands += BASELINE + THETA @ price
            held = policy.update_held(KEY, held, price, demands.mean(axis=0), periods)
            for demand in demands:
                single = policy.update(KEY, single, price, demand)
        assert held.clock.periods == held.statistics.weight == 43
        for name in "means", "scatter", "cross":
            pair = (getattr(state.statistics, name) for state in (held, single))
            jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-9), *pair)
        np.testing.assert_allclose(
            *(state.learned.ellipsoid.root.value for state in (held, single)), rtol=1e-9, atol=1e-9
        )
        # A chain's state also depends on how often it was moved.
        if isinstance(policy, policies.RidgeOFU):
            np.testing.assert_allclose(policy.estimate(held), policy.estimate(single), rtol=1e-9)


@NOISES
def test_held_runs_agree_with_a_plain_loop_over_periods(kind):
    """The loop draws its shocks with NumPy, shows the policy each period, and asks for a price when a hold begins."""
    policy, lengths, n_seeds = policies.RidgeOFU(), hold_lengths(0.2, 300), 2048
    market, rng = pj.Market(THETA, BASELINE, noise=kind(0.5)), np.random.default_rng(0)
    draw = {
        noises.Gaussian: lambda: rng.normal(0, 0.5, (n_seeds, 2)),
        noises.Laplace: lambda: rng.laplace(0, 0.5 / 2**0.5, (n_seeds, 2)),
        noises.Uniform: lambda: rng.uniform(-0.5 * 3**0.5, 0.5 * 3**0.5, (n_seeds, 2)),
    }[kind]
    ask, tell = (jax.jit(jax.vmap(method)) for method in (policy.price, policy.update))
    keys = jax.random.split(jax.random.key(1), (len(lengths), n_seeds))
    states, regret = jax.vmap(lambda key: policy.init(key, market.seller()))(keys[0]), 0.0
    best = -optimize.minimize(lambda p: -p @ (BASELINE + THETA @ p), [1, 1]).fun
    for key, periods in zip(keys, lengths, strict=True):
        prices = np.asarray(ask(key, states))
        for _ in range(periods):
            expected = BASELINE + prices @ THETA.T
            states, regret = tell(key, states, prices, expected + draw()), regret + best - np.sum(prices * expected, 1)
    error = np.linalg.norm(np.asarray(policy.estimate(states)) - THETA, axis=(1, 2))
    run = pj.simulate(KEY, market, policy, 300, n_seeds, hold=0.2, block_size=1024)
    for ours, theirs in (run.regret, regret), (run.error, error):
        assert_mean(ours[:, -1], theirs.mean(), standard_error(theirs))


def test_results_do_not_depend_on_the_checkpoints_and_nothing_compiles_again(compilations):
    policy = policies.PacOFU(priors.L0(), samplers.Gibbs(), refresh=0.2)
    play = functools.partial(pj.simulate, KEY, MARKET, policy, n_seeds=4, record_prices=True)
    every = play(400, hold=0.1, checkpoints=400)
    compilations.clear()
    few, shorter = play(400, hold=0.1, checkpoints=[33, 250, 251]), play(333, hold=0.1, checkpoints=1)
    play(10**9, hold="auto"), play(20, hold=0)
    assert not compilations
    for name in "regret", "prices", "error":
        np.testing.assert_array_equal(getattr(few, name), getattr(every, name)[:, few.periods - 1])
    np.testing.assert_allclose(shorter.regret[:, 0], every.regret[:, 332], rtol=1e-6)
    losses = jax.vmap(jax.vmap(lambda price: MARKET.regret(price, MARKET.optimal_price())))(every.prices)
    np.testing.assert_allclose(every.regret, np.cumsum(np.asarray(losses, float), axis=1), rtol=1e-5)
    changes = np.flatnonzero(np.diff(every.prices, axis=1).any(axis=(0, 2))) + 1
    assert set(changes) <= set(np.cumsum(hold_lengths(0.1, 400)))


def test_the_hold_and_the_refresh_may_be_traced(x64):
    """In float32 the rounding under vmap would soon turn one of the chain's choices."""

    def final(hold, refresh):
        policy = policies.PacOFU(priors.L0(), samplers.Gibbs(), refresh=refresh)
        return pj.simulate(KEY, MARKET, policy, 150, 4, hold=hold, checkpoints=[77], record_prices=True).regret

    holds, refreshes = jnp.array([0.0, 0.3, 0.05]), jnp.array([0.3, 0.0, 0.1])
    apart = [final(*pair) for pair in zip(holds, refreshes, strict=True)]
    np.testing.assert_allclose(jax.jit(jax.vmap(final))(holds, refreshes), apart, rtol=1e-6)


def test_a_plain_step_has_no_branch():
    def loops(jaxpr):
        """For each loop of unknown length, the names of all the operations in it."""
        names = set()
        for equation in jaxpr.eqns:
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                within = yield from loops(inner)
                names |= within
                if equation.primitive.name == "while":
                    yield within
            # A choice by platform, as in jnp.diag, is made when the program is lowered.
            if not equation.params.get("branches_platforms"):
                names.add(equation.primitive.name)
        return names

    jaxpr = jax.make_jaxpr(lambda key: pj.simulate(key, MARKET, policies.PacOFU(priors.L0()), 9, 4, hold=0.1).regret)
    # Only the price search takes an argmax in a loop. Around it are the steps, their runs, and the checkpoints.
    steps, runs, _ = sorted((names for names in loops(jaxpr(KEY).jaxpr) if {"argmax", "rsqrt"} <= names), key=len)
    assert not {"cond", "while"} & steps
    assert {"cond", "while"} <= runs


def prices_of_holds(policy, share, horizon, market=MARKET):
    ends = np.cumsum(hold_lengths(share, horizon))
    run = pj.simulate(KEY, market, policy, horizon, 64, hold=share, checkpoints=ends, record_prices=True)
    return ends, run


def test_explore_then_commit_counts_periods():
    ends, run = prices_of_holds(policies.ExploreThenCommit(periods=100, scale=0.25), 0.1, 1000)
    exploring = np.all(np.isclose(np.abs(run.prices - 1), 0.25), axis=(0, 2))
    np.testing.assert_array_equal(exploring, np.append(0, ends[:-1]) < 100)
    assert np.ptp(run.error[:, ends >= 100], axis=1).max() == 0


def test_mcils_turns_through_every_direction_and_narrows_with_the_periods():
    ends, run = prices_of_holds(policies.MCILS(), 0.05, 10**6)
    prices, lengths = np.asarray(run.prices, float), np.diff(ends, prepend=0)
    means = np.cumsum(prices * lengths[:, None], axis=1) / ends[:, None]
    # Late on the greedy price is near the mean, so a step is κτ^(−1/4) along the block's two orthogonal directions.
    first = len(ends) - 3 - len(ends) % 2
    steps = prices[:, first : first + 2] - means[:, first - 1 : first + 1]
    steps /= 0.4 * ((ends[first - 1 : first + 1, None] - 3) // 2 + 1) ** -0.25
    np.testing.assert_allclose(np.median(steps @ steps.mT, axis=0), np.eye(2), atol=1e-3)


def test_held_probes_come_in_whole_pairs_and_give_unbiased_slopes():
    policy = policies.PacOFU(priors.SpectralScaling(), samplers.Gibbs(), diagonal_probes=10)
    state, lengths, asked = policy.init(KEY, MARKET.seller()), hold_lengths(0.3, 200), []
    for periods in lengths:
        asked.append(np.asarray(policy.price(KEY, state)))
        state = policy.update_held(KEY, state, asked[-1], BASELINE + THETA @ asked[-1], periods)
    n_probes = 2 * math.ceil((np.searchsorted(np.cumsum(lengths), 40) + 1) / 2)
    np.testing.assert_allclose(asked[:n_probes], np.resize([[2, 1], [0, 1], [1, 2], [1, 0]], (n_probes, 2)))
    assert state.plan[0].played == n_probes
    np.testing.assert_allclose(np.diag(policy.estimate(state)), np.diag(THETA), rtol=1e-5)


def test_the_printed_radius_counts_periods():
    guarantee = pj.theory.L0(1.5, support_size=3)
    policy = policies.RidgeOFU(radius=guarantee)
    state = policy.update_held(KEY, policy.init(KEY, MARKET.seller()), [1, 1], [1, 1], 10**9)
    np.testing.assert_allclose(policy.rule.confidence_radius(policy._belief(state)), guarantee.radius(MARKET, 10**9))


def test_tallies_stop_short_of_overflow():
    most = jnp.asarray(2**31 - 2)
    assert Pace(0.5).next_refresh(Evidence(None, None, pj.Statistics.empty(1).add(1, 1, most), most)) == 2**31 - 1
    full = Health(*[jnp.asarray(2**30), jnp.ones(())], jnp.asarray(2**30), jnp.asarray(2**30), jnp.array(False))
    after = full.record(jnp.ones(()), jnp.array(True), jnp.array(False))
    assert after.transitions == after.divergences == after.idle == 2**30


def test_a_run_past_the_reach_of_float32_is_warned_of_beforehand():
    def quiet():
        return pj.Market(THETA, BASELINE, noise=pj.noise.Gaussian(1.8e-3))

    def stop(share):
        raise StopIteration

    for market in quiet(), lambda key: quiet(), pj.generators.L0(2, noise=pj.noise.Gaussian(2e-3)):
        with pytest.raises(pj.HealthWarning, match=r"Demand is 1,000 times the noise.*period (10,000,0|9,999,9)"):
            pj.simulate(KEY, market, policies.Greedy(), 10**8, hold=0.5, progress=stop)
    assert pj.simulate(KEY, quiet(), policies.Greedy(), 9 * 10**6, hold=0.5).ok.all()
    with jax.enable_x64(True):
        assert pj.simulate(KEY, quiet(), policies.Greedy(), 10**8, hold=0.5).ok.all()
    market = {"kind": "l0", "n_products": 2, "noise": {"scale": 2e-3}}
    with pytest.raises(pj.HealthWarning, match='precision = "float64"'):
        pj.sweep({"horizon": 1e8, "seeds": 1, "hold": "auto", "market": market, "policy": "greedy"})


def test_progress_follows_the_steps():
    shares, checkpoints = [], 10 ** np.arange(1, 10)
    pj.simulate(KEY, MARKET, FastRecorder(), 10**9, hold=0.002, checkpoints=checkpoints, progress=shares.append)
    ends = hold_ends(0.002, 10**9)
    at_checkpoints = np.searchsorted(ends, checkpoints) / len(ends)
    assert shares[-1] == 1
    assert len(shares) > 3
    assert np.abs(np.subtract.outer(shares, at_checkpoints)).min(axis=1).max() < 0.02


def test_rounding_in_a_long_quiet_run_is_not_taken_for_noise():
    market, policy = (
        pj.generators.L0(6, noise=pj.noise.Gaussian(2e-4))(KEY),
        policies.PacOFU(priors.L0(), samplers.Gibbs()),
    )
    state, rng = policy.init(KEY, market.seller()), np.random.default_rng(0)
    for periods in hold_lengths(0.05, 10**7):
        price = policy.price(KEY, state)
        demand = market.expected_demand(price) + 2e-4 / np.sqrt(periods) * rng.normal(size=6)
        state = policy.update_held(KEY, state, price, demand, periods)
    np.testing.assert_array_equal(state.learned.ellipsoid.noise, market.noise.scale)
