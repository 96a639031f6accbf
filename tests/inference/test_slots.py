"""The cycle over slots leaves the stated posterior as it is, whatever the number of links in a row."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, special

import pacjax as pj
from pacjax.core.compilation import compiled
from pacjax.core.random import fast_key
from pacjax.inference.conditionals import slots
from pacjax.inference.conditionals.sparse_rows import SparsePrior
from pacjax.inference.data.likelihood import Arrival, Likelihood
from pacjax.inference.data.scales import Scales
from pacjax.inference.transitions.chain import Kernel
from tests.inference.test_priors import build, importance_scores, strong_data
from tests.support.chains import NOISE, history
from tests.support.monte_carlo import LIMIT, assert_mean, z_scores

pytestmark = pytest.mark.optimised

SLAB, OWN_VARIANCE = 0.09, 0.25


def cycles(keys, likelihood, log_odds, start, n_warmup, n_draws):
    """Each chain's means of Θ, its square, its support and the cycle's estimate."""
    n = len(start)
    prior = SparsePrior(log_odds, lambda rows: jnp.full((len(rows), n), SLAB), -jnp.ones(n), jnp.full(n, OWN_VARIANCE))

    def step(state, key):
        theta, linked, estimate = slots.cycle(key, likelihood, *state, prior)
        return (theta, linked), jnp.stack([theta, theta**2, linked, estimate])

    def chain(key):
        keys = jax.random.split(fast_key(key), n_warmup + n_draws)
        return jax.lax.scan(step, (start, start != 0), keys)[1][n_warmup:].mean(axis=0)

    return jax.lax.map(chain, keys)


shared_cycles = compiled(cycles)


def chain_means(prices, responses, odds, known=True, n_chains=128, run=shared_cycles):
    n = prices.shape[1]
    likelihood = Likelihood.of(pj.Statistics.of(prices, responses), jnp.zeros(n) if known else None, jnp.full(n, 0.25))
    keys = jax.random.split(jax.random.key(0), n_chains)
    return np.asarray(run(keys, likelihood, jnp.log(odds), -jnp.eye(n), 40, 100), float)


def enumerated(prices, responses, odds):
    """E[Θ], E[Θ²] and the chance of each link, from every support of each row."""
    n, moments = prices.shape[1], []
    for own in range(n):
        pull, terms, weights = prices.T @ (responses[:, own] + prices[:, own]) / NOISE**2, [], []
        for others in itertools.product([False, True], repeat=n - 1):
            inside = np.insert(others, own, True)
            variances = np.where(np.arange(n) == own, OWN_VARIANCE, SLAB)[inside]
            covariance = np.linalg.inv(prices[:, inside].T @ prices[:, inside] / NOISE**2 + np.diag(1 / variances))
            mean, spread = np.zeros((2, n))
            mean[inside], spread[inside] = covariance @ pull[inside], np.diag(covariance)
            evidence = (mean @ pull + np.linalg.slogdet(covariance / variances)[1]) / 2
            mean[own] -= 1
            terms.append([mean, mean**2 + spread, inside])
            weights.append(evidence + sum(others) * np.log(odds))
        moments.append(np.tensordot(special.softmax(weights), terms, 1))
    return np.moveaxis(moments, 0, 1)


def small_history(spread, common, n_periods):
    rng = np.random.default_rng(1)
    theta = -np.eye(9) + (1 - np.eye(9)) * rng.normal(0, 0.2, (9, 9)) * (
        rng.random((9, 9)) < np.linspace(0, 1, 9)[:, None]
    )
    return history(rng, theta, n_periods, spread, common)


def scores(means, exact):
    """A link that is all but certain may never be seen to leave, so a share is known to within one draw."""
    expected = np.concatenate([exact, exact[:1]])
    return np.abs(z_scores(means, expected, np.array([0, 0, 1e-4, 0])[:, None, None]))


@pytest.mark.parametrize(
    ("spread", "common", "n_periods", "odds", "known"),
    [(0.3, 0, 40, 0.3, True), (0.3, 0, 40, 3.0, True), (0.3, 0.3, 40, 1.0, False), (0.01, 0.3, 3000, 0.5, True)],
    ids=["few links", "many links", "no baseline", "prices on a line"],
)
def test_draws_and_estimates_match_a_sum_over_all_supports(spread, common, n_periods, odds, known):
    data = small_history(spread, common, n_periods)
    exact = enumerated(*(part if known else part - part.mean(axis=0) for part in data), odds)
    assert scores(chain_means(*data, odds, known), exact).max() < LIMIT


def test_rows_that_move_in_uneven_groups_match_it_too(monkeypatch):
    monkeypatch.setattr(slots, "_GROUP_ENTRIES", 1)
    monkeypatch.setattr(slots, "_FEWEST_ROWS", 5)
    data = small_history(0.3, 0, 40)
    means = chain_means(*data, 1.0, run=compiled(lambda *given: cycles(*given)))
    assert scores(means, enumerated(*data, 1.0)).max() < LIMIT


def test_the_sum_would_notice_a_wrong_weight_for_the_number_of_slots(monkeypatch):
    monkeypatch.setattr(slots, "_chance_of_slots", lambda n_slots, links: jnp.ones(links.shape))
    data = small_history(0.3, 0, 40)
    means = chain_means(*data, 1.0, run=compiled(lambda *given: cycles(*given)))
    assert scores(means, enumerated(*data, 1.0)).max() > 2 * LIMIT


def test_a_hub_of_thirty_links_has_its_exact_posterior():
    """Orthogonal prices make the entries independent, so that each has a closed form."""
    rng, n, odds = np.random.default_rng(2), 50, 0.1
    theta, prices = -np.eye(n), linalg.hadamard(64)[:, 1 : n + 1] / 2
    theta[0, 1:31] = rng.uniform(0.3, 0.7, 30)
    responses = prices @ theta.T + NOISE * rng.normal(size=prices.shape)
    pull, variance = prices.T @ responses[:, 0] / NOISE**2, 1 / (16 / NOISE**2 + 1 / SLAB)
    chance = special.expit(np.log(odds) + (np.log(variance / SLAB) + pull**2 * variance) / 2)[1:]
    means = chain_means(prices, responses, odds, known=False, n_chains=32)[:, :, 0, 1:]
    assert chance.sum() > 24
    assert_mean(means[:, 2], chance, 1e-3)
    assert_mean(means[:, 0], chance * pull[1:] * variance)


@pytest.mark.parametrize("n_stale", [2, 20])
def test_one_cycle_mends_stale_links_and_does_not_make_up_for_them_with_others(n_stale):
    """All prices have moved together for long. One slot at a time would leave large errors that cancel."""
    rng, n = np.random.default_rng(3), 50
    prices, responses = history(rng, -np.eye(n), 2000, spread=0.05, common=0.5)
    likelihood = Likelihood.of(pj.Statistics.of(prices, responses), jnp.zeros(n), jnp.full(n, 0.25))
    stale = -jnp.eye(n) + sum(rng.normal(0, 10) * jnp.roll(jnp.eye(n), 1 + k, 1) for k in range(n_stale))
    theta = shared_cycles(jax.random.key(0)[None], likelihood, jnp.log(0.05), stale, 0, 1)[0, 0]
    assert np.abs(theta + np.eye(n)).max() < 5 * OWN_VARIANCE**0.5


@pytest.mark.parametrize(
    ("prior", "limit"),
    [("l0", "_FEWEST_PRODUCTS"), ("adaptive without features", "_FEWEST_PRODUCTS"), ("l0", "_MID_SIZED")],
    ids=["l0", "adaptive", "l0 in a quiet market"],
)
def test_the_priors_that_use_slots_keep_their_posterior(prior, limit, monkeypatch):
    monkeypatch.setattr(slots, limit, 1)
    monkeypatch.setattr(slots, "_QUIET", 0.0)
    sample = build(prior, "gibbs", "none")
    prices, responses, (mean, square, _) = strong_data(prior, 0.3, 0.0)
    draws, estimates = sample(prices, responses)
    assert_mean(draws.mean(axis=1), mean)
    assert_mean((draws**2).mean(axis=1), square)
    assert_mean(estimates.mean(axis=1), mean)
    assert np.abs(importance_scores(sample, prior, "none", 0)).max() < LIMIT


@pytest.mark.parametrize("prior", [pj.priors.L0, pj.priors.Adaptive])
def test_a_quiet_market_does_not_fill_the_rows_with_false_links(prior):
    """Prices come one at a time here, and each tells a demand to 0.2%. False links would send them to their limits."""
    rng, n = np.random.default_rng(1), 60
    theta = -np.diag(rng.uniform(0.7, 1.5, n))
    for row in range(n):
        theta[row, (row + rng.choice(n - 1, 2, replace=False) + 1) % n] = rng.choice([-0.3, -0.1, 0.1, 0.3], 2)
    market = pj.Market(theta, -(theta + theta.T) @ rng.uniform(0.7, 1.3, n), noise=pj.noise.Gaussian(0.002))
    policy = pj.policies.Thompson(prior(), pj.samplers.Gibbs())
    run = pj.simulate(jax.random.key(0), market, policy, 4 * n, n_seeds=2)
    never_moving = 4 * n * (market.revenue(market.optimal_price()) - market.revenue(jnp.ones(n)))
    assert run.regret[:, -1].max() < never_moving


def test_simulation_based_calibration_at_a_hundred_products():
    """The rank of a truth from the prior is uniform. Rows share their number of links, so a market is one sample."""
    rng, n, n_markets, alpha = np.random.default_rng(4), 100, 96, 0.75
    sizes = np.arange(n, n * n + 1)
    weights = special.softmax(sizes * np.log(alpha) + special.gammaln(sizes + 1) - special.gammaln(sizes - n + 1))
    truths = np.zeros((n_markets, n, n))
    for truth in truths:
        places = rng.choice(np.flatnonzero(1 - np.eye(n)), rng.choice(sizes, p=weights) - n, replace=False)
        truth.flat[places] = rng.normal(0, SLAB**0.5, len(places))
        np.fill_diagonal(truth, rng.normal(-1, OWN_VARIANCE**0.5, n))
    prices = 1 + 0.3 * rng.normal(size=(80, n)) + 0.2 * rng.normal(size=(80, 1))
    responses = prices @ truths.transpose(0, 2, 1) + NOISE * rng.normal(size=(n_markets, 80, n))
    seller = pj.Seller(n, pj.Box(0, 2), pj.noise.Gaussian(NOISE), baseline=2.0)
    scales, kernel = Scales.of(seller, pj.Statistics.empty(n).means), Kernel(pj.priors.L0(), pj.samplers.Gibbs())

    @compiled
    def draws(key, statistics):
        def step(chain, key):
            likelihood = Likelihood.of(statistics, jnp.zeros(n), scales.noise**2, Arrival.BY_THE_STRETCH)
            chain = kernel.step(key, chain, scales, likelihood, adapt=False).chain
            return chain, chain.draw.values

        return jax.lax.scan(step, kernel.start(key, scales), jax.random.split(key, 120))[1][39::10]

    shares = []
    for number, (truth, response) in enumerate(zip(truths, responses, strict=True)):
        thetas = np.concatenate([truth[None], draws(jax.random.key(number), pj.Statistics.of(prices, response))])
        misfit = np.sum((response - prices @ thetas.transpose(0, 2, 1)) ** 2, axis=1)
        of_rows = np.einsum("dii->di", thetas), np.count_nonzero(thetas, axis=2), np.sum(thetas**2, axis=2), misfit
        quantities = np.array(of_rows) + 1e-9 * rng.normal(size=(4, *misfit.shape))
        ranks = np.sum(quantities[:, 1:] < quantities[:, :1], axis=1)
        shares.append(np.mean(ranks[..., None] // 2 == np.arange(5), axis=1))
    assert_mean(shares, 0.2)
