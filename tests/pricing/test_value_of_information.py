"""`ValueOfInformation`, and what `Adaptive` says that it found. test_priors.py checks that prior's draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import pacjax as pj
from pacjax import policies, priors, samplers
from pacjax.pricing.rules import information
from pacjax.pricing.rules.information import Uncertainty
from tests.support.monte_carlo import assert_below, assert_mean

KEY = jax.random.key(0)
SPARSE = pj.generators.L0(20)


def test_gaussian_draws_give_the_variance_of_the_gradient_and_its_rate_of_fall():
    rng = np.random.default_rng(0)
    variances, margin, noise = rng.uniform(0.01, 0.1, (3, 3)), np.array([1, 2, 0.5]), np.array([0.5, 1, 2])

    def variance_after(bought):
        return margin**2 @ (1 / (1 / variances + bought / noise[:, None] ** 2))

    errors = np.sqrt(variances) * rng.normal(size=(20_000, 3, 3))
    ours = jax.vmap(lambda error: Uncertainty.of_draw(error, margin, noise, jnp.zeros(3)))(errors)
    assert_mean(ours.variance, variance_after(0))
    assert_mean(ours.gain, (variance_after(0) - variance_after(1e-6)) / 1e-6)


@given(st.floats(0.01, 1), st.floats(1, 100), st.floats(0.2, 5), st.integers(0, 10**4))
def test_it_buys_the_information_that_minimises_the_loss(variance, prior_information, steepness, periods):
    def loss(bought):
        left = variance * prior_information / (prior_information + bought)
        return steepness * bought + information._OPTIMISM * periods * left / (4 * steepness)

    best = optimize.minimize_scalar(loss, bounds=(0, 1e4), options={"xatol": 1e-6}).x
    uncertainty = Uncertainty(jnp.asarray(variance), jnp.asarray(variance / prior_information))
    assert float(uncertainty.information_to_buy(steepness, steepness, periods)) == pytest.approx(
        best, rel=1e-3, abs=1e-3
    )


@pytest.mark.optimised
def test_it_beats_optimism_and_greedy_pricing_and_stops_exploring_before_the_horizon():
    def play(policy, block_size=16):
        settings = {"hold": "auto", "checkpoints": [200, 10_000], "block_size": block_size}
        return np.asarray(pj.simulate(KEY, SPARSE, policy, 20_000, 64, **settings).regret)

    # Only the larger block has the seeds last, which takes longer to compile.
    ours, greedy = (play(policies.ValueOfInformation(**options), 32) for options in ({}, {"curiosity": 0}))
    for rival in play(policies.PacOFU(priors.L0(), samplers.Gibbs())), greedy:
        assert_below(np.log(ours[:, -1] / rival[:, -1]), 0.0)
    without_horizon = play(policies.ValueOfInformation(use_horizon=False))
    assert_below(without_horizon[:, 0] - ours[:, 0], 0.0)
    assert_below(np.log(np.diff(ours)[:, -1] / np.diff(without_horizon)[:, -1]), 0.0)
    # With no horizon it goes on learning.
    assert_below(np.log(np.diff(without_horizon)[:, 1] / np.diff(without_horizon)[:, 0]), np.log(0.8))


def test_simulate_tells_the_horizon_with_any_history():
    class Teller(policies.Fixed):
        def init(self, key, seller):
            return jnp.full(1, seller.horizon / 100)

    history = np.ones((2, 30, 1))
    run = pj.simulate(KEY, pj.Market([[-1.0]], 2), Teller(), 70, history=tuple(history), record_prices=True)
    np.testing.assert_allclose(run.prices, 1.0)


@pytest.mark.parametrize(
    ("prices", "prior"),
    [(pj.Box([0.5, 1.0, 0.2], [1.2, 1.0, 3.0]), None), (pj.Ball(1.5), priors.Shrinkage())],
    ids=["a box with a fixed price", "a ball that binds, and another prior"],
)
def test_a_shop_stays_in_its_set_and_near_the_greedy_price(prices, prior, tmp_path):
    theta = np.array([[-1.0, 0.3, 0], [0, -0.8, 0], [0.2, 0, -1.2]])
    market = pj.Market(theta, [2.5, 1.8, 2.6], prices, pj.noise.Gaussian(0.05), costs=[0.3, 0.1, 0.5])
    policy = policies.ValueOfInformation(prior, max_deviation=0.1)
    shop, gaps = pj.Shop(policy, pj.Seller(3, prices, costs=market.costs, horizon=300)), []
    for key in jax.random.split(KEY, 320):
        price, greedy = shop.price(), np.asarray(shop.state.plan.greedy)
        assert prices.contains(price)
        gaps.append(np.max(np.abs(price / greedy - 1)))
        shop.observe(price, market.demand(key, price))
    assert max(gaps) == pytest.approx(0.1, rel=1e-4)
    assert market.regret(greedy, market.optimal_price()) < 0.01 * market.revenue(market.optimal_price())
    shop.save(tmp_path / "shop")
    loaded = pj.Shop.load(tmp_path / "shop", policy)
    np.testing.assert_array_equal(loaded.price(), shop.price())
    assert loaded.state.seller.horizon == 300


def test_a_product_on_a_limit_does_not_stop_the_others_exploring():
    market, policy = pj.Market(-np.eye(3), [2.0, 2.4, -1.0]), policies.ValueOfInformation(max_deviation=0.05)
    prices = pj.simulate(KEY, market, policy, 3000, 4, checkpoints=range(200, 260), record_prices=True).prices[:, :-1]
    assert np.median(prices[..., 2]) == 0
    assert np.all(np.abs(np.diff(prices[..., 0])).mean(axis=1) > 0.02)


@pytest.mark.optimised
def test_a_posterior_says_what_kind_of_market_it_found():
    found = {}
    for generator in pj.generators.L0, pj.generators.OffDiagonal, pj.generators.Spectral:
        market, rng = generator(12)(KEY), np.random.default_rng(0)
        prices, features = rng.uniform(0, 2, (1500, 12)), pj.generators.Spectral(12)(KEY).features
        demands = (
            np.asarray(market.baseline) + prices @ np.asarray(market.theta).T + 0.5 * rng.normal(size=prices.shape)
        )
        posterior = pj.sample_posterior(
            KEY, prices, demands, priors.Adaptive(), features=features, sampler=samplers.Gibbs()
        )
        found[generator.__name__] = {name: float(np.median(draws)) for name, draws in posterior.structure.items()}
        assert "of the 132 cross effects are strong links" in str(posterior)
        assert "Features explain about" in str(posterior)
    sparse, dense, smooth = found.values()
    assert 20 <= sparse["strong_links"] <= 32  # of 24
    assert dense["strong_links"] < 8
    assert sparse["small_effects"] < 0.02 < 0.07 < dense["small_effects"] < 0.15  # of 0 and 0.11
    assert (
        max(sparse["explained_by_features"], dense["explained_by_features"])
        < 0.1
        < 0.8
        < smooth["explained_by_features"]
    )
