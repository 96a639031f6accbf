"""The priors for a seller whose units are all 1: baseline 2, prices in [0, 2] and noise 0.5."""

import itertools
from math import comb, factorial

import numpy as np
from scipy import special, stats

FEATURES = np.array([0.0, 0.35, 1.0])


def _supports(n, size_weight, printed):
    """Every support, and its probability."""
    supports = np.array(list(itertools.product([False, True], repeat=n * n))).reshape(-1, n, n)
    if not printed:
        supports = supports[supports[:, range(n), range(n)].all(axis=1)]
    weights = np.array([size_weight(k) / comb(n * n, k) for k in supports.sum(axis=(1, 2))])
    return supports, weights / weights.sum()


def l0_components(n, alpha, slab, multiples=(1.0, 0.0, 1.0)):
    """The prior as a mixture of (weight, mean, covariance) on the flattened Θ.

    `multiples` of the first guess are the mean and the spread of the own-price slopes', and the cross effects'.
    """
    own, spread, cross = (np.broadcast_to(np.asarray(x, float), n) for x in multiples)
    variances = np.where(np.eye(n), (own**2 + spread**2) / 4 + spread**2, (slab * cross[:, None]) ** 2)
    return [
        (weight, -np.diag(own).ravel(), np.diag((variances * support).ravel()))
        for support, weight in zip(*_supports(n, lambda k: alpha**k, printed=False), strict=True)
    ]


def _quantiles(count=400):
    return (np.arange(count) + 0.5) / count


def shrinkage_components(n, spread):
    scales = np.exp(spread * stats.norm.ppf(_quantiles(2000))) / n
    return [(1 / len(scales), -np.eye(n).ravel(), np.diag(np.where(np.eye(n), 0.25, s**2).ravel())) for s in scales]


def leaning_components():
    """The Gaussian mean of the cross effects is integrated out."""
    own, fixed = np.eye(3).ravel(), np.arange(9) == 2
    free, sizes = (1 - own) * ~fixed, 0.3 * np.exp(0.5 * stats.norm.ppf(_quantiles(2000)))
    shared = 0.2**2 * np.outer(free, free) + np.diag(own / 4)
    return [(1 / len(sizes), 0.1 * fixed - own, shared + np.diag(free * size**2)) for size in sizes]


def mercer(points, length_scale=0.25, terms=24):
    """Eigenvalues and eigenfunctions of the Gaussian kernel under N(0, 0.5²)."""
    a, b = 1.0, 1 / (2 * length_scale**2)
    c = np.sqrt(a**2 + 2 * a * b)
    values = np.sqrt(2 * a / (a + b + c)) * (b / (a + b + c)) ** np.arange(terms)
    envelope = (c / a) ** 0.25 * np.exp(-(c - a) * points**2)
    hermite = [special.eval_hermite(k, np.sqrt(2 * c) * points) / np.sqrt(2.0**k * factorial(k)) for k in range(terms)]
    return values, envelope[:, None] * np.transpose(hermite)


def spectral_components(kind, printed=False):
    """γ⁻⁴ on [1, ∞) times the exact kernel, or a uniform power of its expansion."""
    n = len(FEATURES)
    gaps = np.subtract.outer(FEATURES, FEATURES).ravel()
    if kind == "scaling":
        kernel = np.exp(-(np.subtract.outer(gaps, gaps) ** 2) / (2 * 0.25**2))
        kernels = [u ** (-1 / 3) * kernel for u in _quantiles(2000)]
    else:
        values, functions = mercer(gaps)
        kernels = [functions * values**power @ functions.T for power in _quantiles()]
    if printed:
        return [(1 / len(kernels), np.zeros(n * n), kernel) for kernel in kernels]
    own = np.eye(n).ravel()
    return [(1 / len(kernels), -own, np.outer(1 - own, 1 - own) * k / n**2 + np.diag(own / 4)) for k in kernels]


def adaptive_components(links, slab, small, mean, smooth=None):
    """Every support, by Gauss-Legendre nodes in the root of each χ² size. The coefficients are integrated out."""
    n, own = 3, np.eye(3).ravel()
    gaps = np.subtract.outer(FEATURES, FEATURES).ravel()
    kernel = np.outer(1 - own, 1 - own) * np.exp(-(np.subtract.outer(gaps, gaps) ** 2) / (2 * 0.25**2)) / n**2
    nodes, weights = special.roots_legendre(20)
    roots = 1e-3**0.5 + (5 - 1e-3**0.5) * (nodes + 1) / 2
    sizes = list(zip(roots**2, weights * stats.norm.pdf(roots), strict=True))
    rarity, components = max((n - 1) / links - 1, 1), []
    for support in _supports(n, lambda k: 1.0, printed=False)[0]:
        strong = support.ravel() * (1 - own)
        chance = special.beta(1 + strong.sum(), rarity + 6 - strong.sum())
        for (size, weight), (level, share) in itertools.product(sizes, [(0, 1)] if smooth is None else sizes):
            entries = own / 4 + (1 - own) * (small * size / n) ** 2 + strong * slab**2
            covariance = np.diag(entries) + (mean / n) ** 2 * np.outer(1 - own, 1 - own)
            components.append((chance * weight * share, -own, covariance + ((smooth or 0) * level) ** 2 * kernel))
    return components


def sample_mixture(rng, components, size):
    weights, means, covariances = map(np.array, zip(*components, strict=True))
    values, vectors = np.linalg.eigh(covariances)
    roots = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    roots *= (np.diagonal(covariances, axis1=1, axis2=2) > 0)[:, :, None]
    picks = rng.choice(len(weights), size, p=weights / weights.sum())
    draws = means[picks] + np.einsum("sij,sj->si", roots[picks], rng.normal(size=(size, means.shape[1])))
    return draws.reshape(size, *[int(np.sqrt(means.shape[1]))] * 2)


def sample_printed_l0(rng, n, alpha, size):
    """Uniform on the Frobenius ball of each support, as the paper has it."""
    supports, weights = _supports(n, lambda k: alpha**k, printed=True)
    support = supports[rng.choice(len(weights), size, p=weights)]
    direction = rng.normal(size=support.shape) * support
    lengths = rng.uniform(size=size) ** (1 / np.maximum(support.sum(axis=(1, 2)), 1))
    return direction * (lengths / np.maximum(np.linalg.norm(direction, axis=(1, 2)), 1e-300))[:, None, None]


def sample_off_diagonal(rng, n, size, printed=False):
    supports, weights = _supports(n, lambda k: float(k) ** -2 if k else 0.0, printed)
    support = supports[rng.choice(len(weights), size, p=weights)]
    own = np.abs(rng.normal(size=support.shape)) * (1.0 if printed else -np.sqrt(np.pi / 2))
    cross = np.sqrt(rng.gamma(1 / n, size=support.shape)) * rng.choice([-1, 1], support.shape)
    return np.where(np.eye(n), own, cross) * support
