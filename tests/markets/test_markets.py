import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import pacjax as pj
from pacjax.markets import mercer
from tests.reference import priors as reference
from tests.support.monte_carlo import assert_mean

pytestmark = pytest.mark.quick

KEYS = jax.random.split(jax.random.key(0), 20_000)
NOISES = [
    (pj.noise.Gaussian, stats.halfnorm()),
    (pj.noise.Laplace, stats.weibull_min(1, scale=math.sqrt(0.5))),
    (pj.noise.Uniform, stats.uniform(0, math.sqrt(3))),
]


@pytest.mark.parametrize(("kind", "size"), NOISES)
def test_demand_has_the_stated_mean_and_noise(kind, size):
    market = pj.Market([[-1.0, 0.5], [0.0, -2.0]], [3.0, 5.0], noise=kind([0.1, 2.0]))
    demands = np.asarray(jax.vmap(lambda key: market.demand(key, jnp.array([1.0, 2.0])))(KEYS))
    assert_mean(demands, [3.0, 1.0])
    for power in 1, 2, 3:
        assert_mean(np.abs((demands - [3.0, 1.0]) / [0.1, 2.0]) ** power, size.moment(power))


@pytest.mark.parametrize(("kind", "size"), NOISES)
def test_subexponential_constants_hold_and_are_tight(kind, size):
    sigma, tail = (float(constant) for constant in kind(3.0).subexponential)
    ratios = [3.0**n * size.moment(n) / (math.factorial(n) * sigma**2 * tail ** (n - 2) / 2) for n in range(1, 12)]
    assert max(ratios) < 1 + 1e-5
    assert ratios[1:3] == pytest.approx([1, 1], rel=1e-5)


def test_random_prices_are_uniform():
    on_ball = np.asarray(jax.vmap(lambda key: pj.Ball(2.0).sample(key, 3))(KEYS))
    assert_mean(np.linalg.norm(on_ball, axis=1) ** 3 / 8, 0.5)
    assert_mean(jax.vmap(lambda key: pj.Box([0, 5], [1, 9]).sample(key, 2))(KEYS), [0.5, 7.0])


def test_a_key_gives_the_market_that_it_gave_in_earlier_releases():
    """A stored sweep may name its market by a seed."""
    market = pj.generators.L0(3, links=1)(jax.random.key(1))
    theta = [[-0.961459, 0.193096, 0.0], [-0.224458, -1.019558, 0.0], [-0.182179, -0.0, -0.889056]]
    np.testing.assert_allclose(market.theta, theta, atol=2e-6)
    np.testing.assert_allclose(market.baseline, [2.254436, 1.621781, 2.320183], atol=2e-6)


@pytest.mark.parametrize("generator", [pj.generators.L0, pj.generators.OffDiagonal, pj.generators.Spectral])
@pytest.mark.parametrize(
    ("n_products", "options"),
    [(1, {}), (12, {"symmetric": True}), (12, {"strength": 50.0, "prices": pj.Ball(7.0)})],
    ids=["one product", "symmetric", "too strong, on a ball"],
)
def test_generated_markets_are_concave_with_a_positive_baseline_and_an_interior_optimum(generator, n_products, options):
    markets = jax.vmap(generator(n_products, **options))(KEYS[:40])
    theta, baseline = np.asarray(markets.theta, float), np.asarray(markets.baseline, float)
    hessian = theta + theta.transpose(0, 2, 1)
    assert np.all(np.linalg.eigvalsh(hessian) < 0)
    assert np.all(baseline > 0)
    assert np.all(np.abs(np.linalg.solve(-hessian, baseline[..., None]) - 1) < 0.42)
    assert np.allclose(theta, hessian / 2) == (n_products == 1 or "symmetric" in options)


def test_each_family_has_its_structure():
    cross = ~np.eye(30, dtype=bool)
    assert np.all(np.count_nonzero(pj.generators.L0(30, links=3)(KEYS[0]).theta, axis=1) == 4)
    dense = np.abs(pj.generators.OffDiagonal(30)(KEYS[0]).theta)[cross]
    assert 0 < dense.min() < dense.max() <= 2.25 / 30

    def roughness(smoothness):
        market = pj.generators.Spectral(30, smoothness=smoothness)(KEYS[0])
        order = np.argsort(np.subtract.outer(*[np.asarray(market.features[:, 0])] * 2)[cross])
        kappa = np.asarray(market.theta)[cross][order]
        return np.sum(np.diff(kappa) ** 2) / np.sum(kappa**2)

    assert roughness(1.0) < roughness(0.1) < 0.1
    assert pj.generators.Spectral(5, n_features=3)(KEYS[0]).features.shape == (5, 3)


def test_eigenfunctions_match_scipy(x64):
    points = np.linspace(-1, 1, 9)
    values, functions = reference.mercer(points)
    np.testing.assert_allclose(mercer.eigenfunctions(points[:, None], jnp.asarray(0.25), 24), functions, atol=1e-10)
    np.testing.assert_allclose(np.exp(mercer.log_eigenvalues(jnp.asarray(0.25), 24, 1)), values)


@pytest.mark.parametrize("n_features", [1, 2, 3])
def test_the_stated_truncation_error_is_the_variance_that_is_lost(x64, n_features):
    prior = pj.priors.SpectralScaling()
    length_scale, degree = prior._kernel(n_features)
    points = 0.5 * np.random.default_rng(0).normal(size=(200_000 if n_features == 1 else 20_000, n_features))
    values = np.exp(mercer.log_eigenvalues(length_scale, degree, n_features))
    functions = np.asarray(mercer.eigenfunctions(points, length_scale, degree))
    lost = 1 - functions**2 @ values
    assert prior.truncation_error(n_features) == pytest.approx(1 - values.sum(), rel=1e-6)
    assert_mean(lost, float(prior.truncation_error(n_features)))
    kernel = np.exp(-np.sum((points[:100, None] - points[:100]) ** 2, axis=-1) / (2 * float(length_scale) ** 2))
    error = np.abs(functions[:100] * values @ functions[:100].T - kernel)
    assert np.all(error <= np.sqrt(np.abs(np.outer(lost[:100], lost[:100]))) + 1e-12)


def test_the_powers_prior_loses_more_to_truncation_as_gamma_falls(x64):
    variances = reference.mercer(np.zeros(1), terms=2)[0]
    variances = (variances[1] / variances[0]) ** (0.25 * np.arange(2000))
    assert pj.priors.SpectralPowers().truncation_error(gamma=0.25) == pytest.approx(
        variances[24:].sum() / variances.sum()
    )
