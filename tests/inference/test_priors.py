"""Every prior, with every sampler, with and without a rescaling, against independent references."""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import pacjax as pj
from pacjax.bench.problems import Problem
from pacjax.bench.samplers import Chains
from pacjax.inference.conditionals import basis, entry, panels
from pacjax.inference.conditionals import column_cycle as cycle
from pacjax.inference.priors import off_diagonal
from pacjax.inference.transitions import rescaling
from tests.reference import posteriors
from tests.reference import priors as reference
from tests.support.chains import GRADIENT_SAMPLERS, N_CHAINS, NOISE, NORM_BOUND, SAMPLERS, Leaning, chains, history
from tests.support.monte_carlo import LIMIT, assert_mean, z_scores

pytestmark = pytest.mark.optimised

THETA = np.array([[-1.0, 0.45, 0.0], [0.1, -0.7, -0.3], [0.0, 0.2, -1.2]])
MIXTURES = {
    "l0": lambda: reference.l0_components(3, 0.8, 0.5),
    "shrinkage": lambda: reference.shrinkage_components(3, 0.6),
    "scaling": lambda: reference.spectral_components("scaling"),
    "powers": lambda: reference.spectral_components("powers"),
    "adaptive": lambda: reference.adaptive_components(0.6, 0.5, 0.6, 0.4, smooth=0.7),
    "adaptive without features": lambda: reference.adaptive_components(0.6, 0.5, 0.6, 0.4),
    "own": reference.leaning_components,
    "printed scaling": lambda: reference.spectral_components("scaling", printed=True),
    "printed powers": lambda: reference.spectral_components("powers", printed=True),
}
OTHER_DRAWS = {
    "off-diagonal": lambda rng, size: reference.sample_off_diagonal(rng, 3, size),
    "printed off-diagonal": lambda rng, size: reference.sample_off_diagonal(rng, 3, size, printed=True),
    "printed l0": lambda rng, size: reference.sample_printed_l0(rng, 3, 0.8, size),
}
PRIORS = {
    "l0": lambda: pj.priors.L0(alpha=0.8, slab=0.5),
    "off-diagonal": lambda: pj.priors.OffDiagonal(scale=1.0),
    "shrinkage": lambda: pj.priors.Shrinkage(spread=0.6),
    # Programs are shared only if the function is the same object.
    "scaling": functools.partial(pj.priors.SpectralScaling, scale=1.0, mixing=lambda gamma: -4 * jnp.log(gamma)),
    "powers": lambda: pj.priors.SpectralPowers(scale=1.0),
    "adaptive": lambda: pj.priors.Adaptive(links=0.6, slab=0.5, small=0.6, mean=0.4, smooth=0.7),
    "adaptive without features": lambda: PRIORS["adaptive"](),
    "own": Leaning,
    "printed l0": lambda: pj.priors.L0(alpha=0.8, printed=True),
    "printed off-diagonal": lambda: pj.priors.OffDiagonal(printed=True),
    # Z ignores scale, so γ cancels: the reference keeps its own mixing density.
    "printed scaling": lambda: pj.priors.SpectralScaling(printed=True, mixing=-1.5),
    "printed powers": lambda: pj.priors.SpectralPowers(printed=True),
}
DEFAULT_PRIORS = [name for name in PRIORS if "printed" not in name and "without" not in name and name != "own"]
# A gradient sampler sees only blocks. These have every kind: rows with a support and a wall, dense rows, and a basis.
WITH_EVERY_SAMPLER = "off-diagonal", "shrinkage", "scaling"
PLAIN = [
    (prior, sampler, "none")
    for prior in DEFAULT_PRIORS
    for sampler in (SAMPLERS if prior in WITH_EVERY_SAMPLER else ("gibbs", "hmc"))
]
PLAIN += [("shrinkage", "block", "none"), ("own", "gibbs", "none"), ("own", "hmc", "none")]
# A block, which stands for a fixed history, brings the moves that these priors keep for one.
PLAIN += [("off-diagonal", "block", "none"), ("adaptive without features", "block", "none")]
PLAIN += [("adaptive without features", "gibbs", "none")]
# Where the adapted sampler moves all of Θ by itself, and where it meets a support and a wall.
PLAIN += [("shrinkage", "barker", "none"), ("shrinkage", "ghmc", "none"), ("off-diagonal", "ghmc", "none")]
RESCALED = [
    ("l0", "gibbs", "clip"),
    ("shrinkage", "nuts", "clip"),
    ("own", "gibbs", "clip"),
    ("adaptive", "gibbs", "clip"),
    ("printed l0", "hmc", "sphere"),
    ("printed off-diagonal", "gibbs", "sphere"),
    ("printed scaling", "mala", "sphere"),
    ("printed powers", "gibbs", "sphere"),
]


def build(prior, sampler, rescale, shared=()):
    return chains(PRIORS[prior](), sampler, 3, rescale, None if "without" in prior else reference.FEATURES, shared)


@functools.cache
def cached(prior, sampler, rescale):
    return build(prior, sampler, rescale, [name for name in GRADIENT_SAMPLERS if (prior, name, rescale) in PLAIN])


@functools.cache
def prior_draws(prior, rescale):
    rng, size = np.random.default_rng(2), 300_000
    draws = (
        reference.sample_mixture(rng, MIXTURES[prior](), size) if prior in MIXTURES else OTHER_DRAWS[prior](rng, size)
    )
    return posteriors.rescaled(draws, rescale, NORM_BOUND)


def statistics(thetas):
    """Means, sizes, the chance of being tiny, and a product within a row and across rows."""
    flat = thetas.reshape(*thetas.shape[:-2], 9)
    bounded = np.tanh(flat)
    products = np.stack([bounded[..., 0] * bounded[..., 1], bounded[..., 1] * bounded[..., 5]], axis=-1)
    return np.concatenate([flat, bounded**2, 1 / (1 + (flat / 0.05) ** 2), products], axis=-1)


@functools.cache
def weak_data(prior, rescale, n_periods):
    truth = -THETA if prior == "printed off-diagonal" else THETA
    data = [0.6 * part for part in history(np.random.default_rng(3), 0.6 * truth, n_periods, spread=0.5)]
    return *data, posteriors.importance(prior_draws(prior, rescale), *data, NOISE, statistics)


@functools.cache
def strong_data(prior, spread, common):
    data = history(np.random.default_rng(4), THETA, 60 if spread > 0.1 else 3000, spread, common)
    return *data, posteriors.exact(MIXTURES[prior](), *data, NOISE)


def importance_scores(sample, prior, rescale, n_periods):
    prices, responses, expected = weak_data(prior, rescale, n_periods)
    return z_scores(statistics(sample(prices, responses)[0]).mean(axis=1), *expected)


@pytest.mark.parametrize("n_periods", [0, 3], ids=["the prior", "the posterior"])
@pytest.mark.parametrize(("prior", "sampler", "rescale"), PLAIN + RESCALED)
def test_draws_match_importance_sampling(prior, sampler, rescale, n_periods):
    scores = importance_scores(cached(prior, sampler, rescale), prior, rescale, n_periods)
    assert np.abs(scores).max() < LIMIT, np.round(scores, 1)


@pytest.mark.parametrize(
    ("spread", "common"), [(0.3, 0.0), (0.01, 0.0), (0.01, 0.3)], ids=["spread", "settled", "line"]
)
@pytest.mark.parametrize(("prior", "sampler", "rescale"), [case for case in PLAIN if case[0] in MIXTURES])
def test_draws_and_estimates_match_the_exact_posterior(prior, sampler, rescale, spread, common):
    """In the last two histories V is nearly of rank one."""
    prices, responses, (mean, square, _) = strong_data(prior, spread, common)
    draws, estimates = cached(prior, sampler, rescale)(prices, responses)
    assert_mean(draws.mean(axis=1), mean)
    assert_mean((draws**2).mean(axis=1), square)
    assert_mean(estimates.mean(axis=1), mean)
    # The direction that the data pin down, in which single entries would hide an error.
    assert_mean(draws.sum(axis=-1).mean(axis=1), mean.sum(axis=-1))


def calibration_p_value(sample, prior, rescale):
    """Simulation-based calibration: a truth drawn from the prior has a uniform rank among posterior draws."""
    rng = np.random.default_rng(5)
    n_periods = 40 if rescale == "none" else 6
    truths, prices = prior_draws(prior, rescale)[:N_CHAINS], rng.uniform(0, 1.2, size=(n_periods, 3))
    responses = prices @ truths.transpose(0, 2, 1) + NOISE * rng.normal(size=(N_CHAINS, n_periods, 3))
    thetas = np.concatenate([truths[:, None], sample(prices, responses)[0][:, 31::32]], axis=1)
    misfit = np.sum((responses[:, None] - prices @ thetas.transpose(0, 1, 3, 2)) ** 2, axis=(2, 3))
    quantities = np.concatenate([thetas.reshape(*thetas.shape[:2], 9), misfit[..., None]], axis=-1)
    quantities = quantities.round(4) + 1e-6 * rng.normal(size=quantities.shape)  # Breaks ties, such as zeros.
    ranks = np.sum(quantities[:, 1:] < quantities[:, :1], axis=1)
    return min(stats.chisquare(np.bincount(rank, minlength=thetas.shape[1])).pvalue for rank in ranks.T)


@pytest.mark.parametrize(("prior", "sampler", "rescale"), PLAIN + RESCALED)
def test_simulation_based_calibration(prior, sampler, rescale):
    assert calibration_p_value(cached(prior, sampler, rescale), prior, rescale) > 2 * stats.norm.sf(LIMIT)


def test_a_shared_program_makes_the_moves_of_the_sampler_that_is_named():
    """The tests above would pass if all four names led to one sampler."""
    data = weak_data("shrinkage", "none", 3)[:2]
    draws = {name: cached("shrinkage", name, "none")(*data)[0] for name in SAMPLERS}
    alone = build("shrinkage", "mala", "none")(*data)[0]
    assert [name for name in draws if np.median(np.abs(draws[name] - alone)[..., 0, 0]) < 1e-3] == ["mala"]
    for one, other in itertools.combinations(draws.values(), 2):
        assert np.median(np.abs(one - other)[..., 0, 0]) > 0.01


def without_occam_factor(curvature, variance):
    return variance / (1 + variance * curvature), 1.0


def nothing(*arguments):
    return 0.0


@pytest.mark.parametrize(
    ("case", "owner", "name", "replacement"),
    [
        (("l0", "gibbs", "none"), entry, "narrow", without_occam_factor),
        (("off-diagonal", "gibbs", "none"), off_diagonal, "_log_weight", jnp.zeros_like),
        (("shrinkage", "gibbs", "none"), pj.priors.Shrinkage, "log_hyperprior", nothing),
        (("adaptive without features", "gibbs", "none"), pj.priors.Adaptive, "_log_density", lambda *_: nothing),
        (("powers", "gibbs", "none"), basis, "_log_volume", nothing),
        (("l0", "gibbs", "clip"), rescaling, "_log_guide", nothing),
        (("l0", "gibbs", "clip"), rescaling, "_log_jacobian", nothing),
    ],
    ids=[
        "Occam factor",
        "proposal density",
        "prior of the scale",
        "density of the small effects",
        "determinant",
        "auxiliary density",
        "Jacobian",
    ],
)
@pytest.mark.optimised(False)
def test_a_dropped_term_of_an_acceptance_ratio_is_noticed(monkeypatch, case, owner, name, replacement):
    monkeypatch.setattr(owner, name, replacement)
    sample, (prior, _, rescale) = build(*case), case

    def scores():
        yield from (importance_scores(sample, prior, rescale, n_periods) for n_periods in (0, 3))
        if rescale == "none" and prior in MIXTURES:
            prices, responses, (_, square, _) = strong_data(prior, 0.3, 0.0)
            yield z_scores((sample(prices, responses)[0] ** 2).mean(axis=1), square)

    assert not all(np.all(np.abs(part) < LIMIT) for part in scores())
    if name == "log_hyperprior":
        assert calibration_p_value(sample, prior, rescale) < 2 * stats.norm.sf(LIMIT)


@pytest.mark.parametrize(
    "case", [("l0", "gibbs", "none"), ("off-diagonal", "gibbs", "none"), ("l0", "gibbs", "clip")], ids="-".join
)
@pytest.mark.optimised(False)
def test_a_cycle_in_panels_is_exact(monkeypatch, case):
    """Three columns in two panels, so that the second is filled out. Under a rescaling it also runs backwards."""
    monkeypatch.setattr(panels, "_WIDEST", 2)
    sample, (prior, _, rescale) = build(*case), case
    assert np.abs(importance_scores(sample, prior, rescale, 3)).max() < LIMIT
    if case == ("l0", "gibbs", "none"):
        prices, responses, (mean, square, _) = strong_data(prior, 0.01, 0.3)
        draws, estimates = sample(prices, responses)
        assert_mean((draws**2).mean(axis=1), square)
        assert_mean(estimates.mean(axis=1), mean)


@pytest.mark.parametrize(("prior", "sampler"), [("l0", "gibbs"), ("adaptive", "gibbs"), ("shrinkage", "hmc")])
def test_rows_with_their_own_histories_match_the_exact_posterior(monkeypatch, prior, sampler):
    """Between them these take the cycle in panels, the moves in a basis, and the whitening."""
    monkeypatch.setattr(panels, "_WIDEST", 2)
    rng = np.random.default_rng(6)
    prices = 0.4 * (rng.normal(size=(3, 30, 3)) + rng.normal(size=(3, 30, 1))) * rng.uniform(0.3, 1.5, (3, 1, 3))
    prices[2, :22] = 0.0
    responses = np.einsum("itj,ij->ti", prices, THETA) + NOISE * rng.normal(size=(30, 3))
    mean, square, _ = posteriors.exact(MIXTURES[prior](), prices, responses, NOISE)
    draws, estimates = build(prior, sampler, "none")(prices, responses)
    assert_mean(draws.mean(axis=1), mean)
    assert_mean((draws**2).mean(axis=1), square)
    assert_mean(estimates.mean(axis=1), mean)


def test_off_diagonal_estimates_have_the_mean_of_the_draws():
    prices, responses = history(np.random.default_rng(4), THETA * [0.05, 1, 1], 20, 0.3)
    draws, estimates = cached("off-diagonal", "gibbs", "none")(prices, responses)
    assert_mean((estimates - draws).mean(axis=1), 0.0)


def test_off_diagonal_supports_have_the_printed_law_of_sizes():
    """At 20 products an eighth of the support is held at 0, and the move among those entries does the most."""
    n, entries, empty = 20, 400, np.zeros((20, 20), "float32")
    problem = Problem(empty[:1], empty[:1] + 2, empty[0] + 2, empty[0] + NOISE, None)
    sampler = Chains("off-diagonal", "gibbs", problem, 128, 100)
    sampler.warm_up()
    stretch = sampler()
    support, zero = np.asarray(stretch.support), np.asarray(stretch.theta) == 0
    sizes, found = np.arange(n, entries + 1), support.sum(axis=(2, 3))
    # Of the C(N², k) supports of size k, C(N² − N, k − N) hold the diagonal.
    weights = special.softmax(special.gammaln(sizes + 1) - special.gammaln(sizes - n + 1) - 2 * np.log(sizes))
    assert_mean(found.mean(axis=1), weights @ sizes)
    assert_mean((found > 390).mean(axis=1), weights @ (sizes > 390))
    below_floor = stats.beta(1 / n, 0.5 - 1 / n).cdf(np.exp(-40))
    assert_mean((support & zero).sum(axis=(2, 3)).mean(axis=1), below_floor * (weights @ sizes - n))


@pytest.mark.parametrize("n_products", [2, 13])
def test_off_diagonal_cross_effects_are_roots_of_gammas(n_products):
    draws = chains(pj.priors.OffDiagonal(scale=1.0), "gibbs", n_products)(*np.empty((2, 0, n_products)))[0]
    cross = draws[..., ~np.eye(n_products, dtype=bool)].reshape(N_CHAINS, -1)
    # Given that an entry is above a small floor, the support plays no part.
    tail = stats.gamma(1 / n_products).sf
    for level in 0.1, 1.0:
        excess = (cross**2 > level) - (cross**2 > 1e-4) * tail(level) / tail(1e-4)
        assert_mean(excess.mean(axis=1), 0.0)


@pytest.mark.parametrize("mean", [3.0, -2.0, -7.9, -8.1, -300.0])
def test_the_truncated_normal_holds_far_into_the_tail(mean):
    chances = np.array([0.01, 0.3, 0.9])
    draws = cycle._positive_normal(jnp.asarray(chances), jnp.full(3, mean))
    np.testing.assert_allclose(draws, stats.truncnorm(-mean, np.inf, loc=mean).isf(chances), rtol=2e-3)
