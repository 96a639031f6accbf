import jax
import jax.numpy as jnp
import numpy as np
import pytest

import pacjax as pj
from benchmarks.regret import conversions, in_units
from pacjax import policies, priors, samplers
from pacjax.simulation import blocks
from pacjax.simulation.blocks import Job
from pacjax.simulation.episode import Experiment
from pacjax.simulation.hardware import Hardware, notebook_block_size
from tests.reference.optima import revenue
from tests.support.monte_carlo import assert_below, assert_mean

KEY = jax.random.key(0)
THETA, BASELINE = np.array([[-1.0, 0.3], [0.0, -0.8]]), np.array([1.5, 1.8])
MARKET = pj.Market(THETA, BASELINE)


class Fixed(policies.AbstractPolicy):
    """Charges one price, and offers the sum of what it saw as its estimate."""

    level: jax.Array

    def init(self, key, seller):
        return 0.0

    def price(self, key, state):
        return jnp.full(2, self.level)

    def update(self, key, state, price, demand):
        return state + jnp.sum(demand - MARKET.expected_demand(price))

    def estimate(self, state):
        return MARKET.theta + state * jnp.eye(2)


@pytest.mark.quick
def test_regret_is_the_revenue_lost_at_the_recorded_prices():
    run = pj.simulate(KEY, MARKET, policies.Dithered(), 60, 3, checkpoints=60, record_prices=True)
    best = revenue(THETA, BASELINE, np.linalg.solve(-THETA - THETA.T, BASELINE))
    np.testing.assert_array_equal(run.periods, np.arange(1, 61))
    np.testing.assert_allclose(run.optimal_revenue, best, rtol=1e-6)
    lost = best - revenue(THETA, BASELINE, np.asarray(run.prices, float))
    np.testing.assert_allclose(run.regret, np.cumsum(lost, axis=1), rtol=1e-4)
    assert run.certified.all()
    assert (run.acceptance, run.covered) == (None, None)


def test_a_seed_depends_on_neither_the_other_seeds_nor_the_checkpoints_nor_the_device(monkeypatch):
    used, play = set(), Job.play
    monkeypatch.setattr(
        Job, "play", lambda job, index, device, *rest: used.add(device) or play(job, index, device, *rest)
    )
    with jax.default_device(None):
        many = pj.simulate(KEY, MARKET, policies.Dithered(), 2500, 41, record_prices=True, block_size=32)
    assert used == set(jax.local_devices())
    with jax.default_device(jax.local_devices()[1]):
        few = pj.simulate(KEY, MARKET, policies.Dithered(), 2500, 11, checkpoints=1, record_prices=True, block_size=32)
    assert many.regret.shape == (41, len(many.periods))
    np.testing.assert_array_equal(many.regret[:11, -1], few.regret[:, 0])
    assert len(np.unique(many.regret[:, -1])) == 41


def test_policies_meet_the_same_markets_and_shocks():
    low, high = (pj.simulate(KEY, MARKET, Fixed(jnp.asarray(level)), 50, 4) for level in (0.5, 1.5))
    np.testing.assert_allclose(low.error, high.error, atol=1e-4)
    assert np.ptp(low.error[:, -1]) > 0.1
    low, high = (pj.simulate(KEY, pj.generators.L0(2), Fixed(jnp.asarray(level)), 5, 4) for level in (0.5, 1.5))
    np.testing.assert_array_equal(low.optimal_revenue, high.optimal_revenue)
    assert len(np.unique(low.optimal_revenue)) == 4


def test_it_runs_inside_jit_and_vmap_over_markets_and_settings():
    def final(baseline, radius):
        return pj.simulate(KEY, pj.Market(THETA, baseline), policies.RidgeOFU(radius=radius), 40, 3).regret[:, -1]

    baselines, radii = jnp.array([[1.5, 1.8], [2.0, 1.0]]), jnp.array([0.5, 3.0])
    together = jax.jit(jax.vmap(final))(baselines, radii)
    np.testing.assert_allclose(together, [final(*pair) for pair in zip(baselines, radii, strict=True)], rtol=0.02)
    closed_over = jax.jit(lambda: pj.simulate(KEY, MARKET, Fixed(np.float32(1)), 10).regret[0, -1])()
    assert closed_over == pytest.approx(10 * MARKET.regret(np.ones(2), MARKET.optimal_price()))


def test_compiled_programs_do_not_pile_up(monkeypatch):
    cleared = []
    monkeypatch.setattr(blocks, "MAX_PROGRAMS", 1)
    monkeypatch.setattr(blocks, "_programs", {})
    monkeypatch.setattr(jax, "clear_caches", lambda: cleared.append(True))
    for level in 0.5, 1.5:
        pj.simulate(KEY, MARKET, Fixed(jnp.asarray(level)), 5)
    assert not cleared
    pj.simulate(KEY, MARKET, Fixed(jnp.asarray(1.0)), 5, block_size=3)
    assert cleared == [True]


def test_seeds_records_markets_and_histories_share_their_programs(compilations):
    policy, rng = policies.Dithered(), np.random.default_rng(0)

    def history(length):
        prices = rng.uniform(0.5, 1.5, (length, 2))
        return prices, BASELINE + prices @ THETA.T + rng.normal(0, 0.5, prices.shape)

    pj.simulate(KEY, pj.generators.L0(2), policy, 20, 4, history=history(5))
    pj.simulate(KEY, MARKET, policies.Fixed(), 20)
    compilations.clear()
    runs = [pj.simulate(KEY, MARKET, policy, 20, n_seeds, record_prices=n_seeds == 8) for n_seeds in (1, 4, 8, 16)]
    np.testing.assert_array_equal(np.asarray(runs[-1].regret)[:4], runs[1].regret)
    assert [run.prices is not None for run in runs] == [False, False, True, False]
    for length in 1, 256, 700:
        prices, demands = history(length)
        state = pj.simulate(KEY, MARKET, policy, 1, history=(prices, demands), keep_state=True).state
        total = np.asarray(state.statistics.means.x.value)[0] * (length + 1) - np.asarray(state.clock.last_price)[0]
        np.testing.assert_allclose(total, prices.sum(axis=0), rtol=1e-5)
        assert np.asarray(state.seller.horizon) == length + 1
    assert not compilations
    pj.simulate(KEY, pj.Market(THETA, BASELINE, products=["tea", "jam"]), policy, 20)
    assert "jit(_advance)" not in compilations


def test_a_long_run_is_not_padded_and_gets_the_fast_program():
    seller, market = pj.generators.L0(20).typical_seller(), pj.generators.L0(20)

    def is_short(horizon, block_size):
        experiment = Experiment.of(market, policies.PacOFU(priors.L0()))
        return Job(
            market, experiment, seller, market.first_market(), KEY, np.array([horizon]), 0.0, block_size
        ).is_short

    assert [is_short(10**4, 32), is_short(3 * 10**4, 32), is_short(4000, 64)] == [True, False, False]
    cpu = Hardware("cpu", "cpu", 2, None)
    assert [notebook_block_size(n, 10**5, cpu, work) for n, work in [(2, 10**6), (2, 10**8), (64, 10**6)]] == [8, 1, 32]


def test_negative_regret_is_kept():
    class Modest(pj.Market):
        def clairvoyant(self):
            return pj.Optimum(jnp.zeros(2), jnp.array(False))

    run = pj.simulate(KEY, Modest(THETA, BASELINE), Fixed(jnp.ones(())), 10)
    assert run.regret[0, -1] == pytest.approx(-10 * 1.8)
    assert not run.certified.any()


def test_a_price_outside_the_set_is_reported():
    class Blind(Fixed):
        def estimate(self, state):
            return None

    with pytest.warns(pj.HealthWarning, match="2 of 2 seeds failed: infeasible price"):
        run = pj.simulate(KEY, MARKET, Blind(jnp.asarray(2.1)), 50, 2)
    assert np.all(run.status == pj.Status.INFEASIBLE_PRICE)


class Haywire(pj.Market):
    """Demand turns to NaN now and then."""

    chance: jax.Array

    def __init__(self, chance):
        super().__init__([[-1.0]], [1.4])
        self.chance = jnp.asarray(chance)

    def demand(self, key, price):
        return jnp.where(
            jax.random.uniform(jax.random.fold_in(key, 1)) < self.chance, jnp.nan, super().demand(key, price)
        )


@pytest.mark.quick
def test_one_product_works_and_a_non_finite_seed_is_reported_without_touching_its_neighbours():
    policy = policies.PacOFU(priors.L0())
    clean = pj.simulate(KEY, Haywire(0.0), policy, 400, 16)
    assert_below(clean.regret[:, -1], 0.25 * 400 * 0.3**2)
    with pytest.warns(pj.HealthWarning, match="seeds failed: non finite"):
        run = pj.simulate(KEY, Haywire(0.002), policy, 400, 16)
    assert 0 < run.ok.sum() < 16
    assert np.all(np.isnan(run.regret[~run.ok, -1]))
    np.testing.assert_array_equal(run.regret[run.ok], clean.regret[run.ok])
    with pytest.warns(pj.HealthWarning, match="not plotted"):
        ax = pj.plot_regret({"one": run}, bounds={"one": 9.0 * run.periods}, ax=_axes())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), run.regret[run.ok].mean(axis=0), rtol=1e-5)
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), 9.0 * run.periods)


def _axes():
    from matplotlib.figure import Figure

    return Figure().add_subplot()


def test_a_chain_that_stops_moving_is_reported():
    class Refusing(samplers.MALA):
        def transition(self, key, log_density, free, step_size):
            return super().transition(key, lambda z: jnp.nan * log_density(z), free, step_size)

    with pytest.warns(pj.HealthWarning, match="2 of 2 seeds failed: stuck"):
        run = pj.simulate(KEY, MARKET, policies.PacOFU(priors.Shrinkage(), Refusing()), 100, 2)
    assert np.isfinite(run.regret).all()
    assert np.all(run.status == pj.Status.STUCK)


@pytest.mark.optimised
def test_l0_beats_greedy_in_any_units_and_new_numbers_do_not_recompile(compilations):
    market, policy = pj.generators.L0(10)(KEY), policies.PacOFU(priors.L0())
    run = pj.simulate(KEY, market, policy, 6000, 32)
    assert_below(run.regret[:, -1] - pj.simulate(KEY, market, policies.Greedy(), 6000, 32).regret[:, -1], 0.0)
    assert_below(run.error[:, -1] - run.error[:, 10], 0.0)
    assert np.all(run.acceptance[:, -1] > 0.7)
    assert not run.divergences.any()
    regret, converted = np.asarray(run.regret[:, -1]), list(conversions(10).values())[1:]
    markets = [in_units(market, *factors) for factors in converted]
    compilations.clear()
    runs = [pj.simulate(KEY, other, policy, 6000, 32) for other in markets]
    pj.simulate(KEY, market, policies.PacOFU(priors.L0(alpha=0.2), radius=2, refresh=0.1), 77, 19)
    assert not compilations
    for other, (_, factor) in zip(runs, converted, strict=True):
        assert_mean(other.regret[:, -1] / factor - regret, 0.0)


@pytest.mark.optimised
def test_float32_agrees_with_float64_over_200_000_periods_near_a_price_of_10():
    def simulate():
        market = pj.Market(THETA, -(THETA + THETA.T) @ [10.5, 9.5], pj.Box(5, 15))
        return pj.simulate(KEY, market, policies.PacOFU(priors.L0()), 200_000, 16, checkpoints=[100_000], block_size=16)

    single = simulate()
    with jax.enable_x64(True):
        double = simulate()
    assert (single.regret.dtype, double.regret.dtype) == (np.float32, np.float64)
    for measure in (
        lambda run: np.log(run.regret),
        lambda run: np.log(np.diff(run.regret)),
        lambda run: np.log(run.error),
    ):
        assert_mean(measure(single) - measure(double), 0.0)


def test_fifty_products_with_factorisations_in_the_loop_finish():
    """Batched LAPACK calls can deadlock at this size, which the suite's time-out would end."""
    run = pj.simulate(KEY, pj.generators.Spectral(50), policies.PacOFU(priors.SpectralPowers()), 150, 8, block_size=4)
    assert run.ok.all()
    assert run.certified.all()
