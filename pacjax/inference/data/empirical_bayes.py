"""Learn from the data how far off the seller's guess is, so that priors and ridges can be stated at the right scale.

Each own-price slope is the guess times an unknown multiple, give or take half. Most products share one multiple, and
an unknown share of them have their own. The multiples lie on a grid, so their posterior is a finite sum. It depends
on the sufficient statistics alone, and so not on the order of a history.

A weak ridge regression gives each slope's likelihood. Each prior is stated at the multiples' posterior mean, and
widened by its spread. Cross effects follow their row's multiple, or more where one of them is clearly larger.

Policies learn the scale again at each refresh. A Bayesian one that knows the baseline and the noise waits until the
history has grown by a fifth. With 200 products or more it learns from the chain's own mean, in O(N²), until there are
as many prices as products, and from then on waits for a growth of N / 1,000. The ridge policies use the same scale,
with a far weaker ridge on own-price slopes than on cross effects.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from pacjax.core.numerics import divide, largest, root, with_diagonal
from pacjax.inference.data.likelihood import Likelihood, Matrix, Vector
from pacjax.inference.data.regression import OwnEvidence, Regression, own_price_evidence, ridge_of
from pacjax.inference.data.scales import OWN_SPREAD, Multiples, Scales, geometric_mean

_MULTIPLES = 2.0 ** np.arange(-4, 13)
_GUESS = int(np.flatnonzero(_MULTIPLES == 1)[0])
# The guess has a prior chance near ½, and each factor of 2 away from it halves the chance.
_CHANCES = np.where(_MULTIPLES == 1, 2.0, np.minimum(_MULTIPLES, 1 / _MULTIPLES))
_CHANCES /= _CHANCES.sum()
# The share of products with a multiple of their own, and its prior.
_OUTLIER_SHARES, _SHARE_CHANCES = np.array([0.01, 0.2, 1.0]), np.array([0.7, 0.2, 0.1])
# Another multiple counts only by how much its likelihood exceeds this many times the guess's. So data that agree with
# the guess, or say nothing, leave the prior exactly as it was stated.
_MARGIN = 1.5
# A cross effect is clear beyond so many standard errors. Its row's size is then this many times the excess.
_CLEAR, _HEADROOM = 4.0, 2.0


def _as_jax(constant: np.ndarray) -> Array:
    """By way of a copy. JAX remembers a NumPy array by its identity, in the precision that it first met it in."""
    return jnp.asarray(constant.astype(jnp.result_type(float)))


def _log_likelihoods(evidence: OwnEvidence, scales: Scales) -> Float[Array, "multiples products"]:
    """Of each multiple, with the slope integrated out, up to a constant for each product."""
    size, multiples = scales.guessed_size, _as_jax(_MULTIPLES)[:, None]
    precision, pull = (evidence.precision * size**2)[None], (evidence.pull * size)[None]
    gap = divide(pull, precision) - (multiples - 1) * (scales.guessed_slope / size)[None]
    ratio = 1 + precision * (OWN_SPREAD * multiples) ** 2
    return -(gap**2 * (precision / ratio) + jnp.log(ratio)) / 2


def _posterior(log_likelihoods: Float[Array, "multiples products"]) -> Float[Array, "multiples products"]:
    """Each product's chance of each multiple, with the shared one and the share of outliers summed out."""
    chances, shares = _as_jax(_CHANCES)[:, None], _as_jax(_OUTLIER_SHARES)[:, None, None]
    likelihoods = jnp.exp(log_likelihoods - jnp.max(jax.lax.stop_gradient(log_likelihoods), axis=0, keepdims=True))
    likelihoods /= jnp.sum(chances * likelihoods, axis=0, keepdims=True)
    # The axes are the share of outliers, the shared multiple and the product. An outlier's likelihood is now 1.
    either = (1 - shares) * likelihoods[None] + shares
    log_weights = _as_jax(np.log(np.outer(_SHARE_CHANCES, _CHANCES))) + jnp.sum(jnp.log(either), axis=2)
    inlier = likelihoods * jnp.sum(jax.nn.softmax(log_weights, axis=None)[..., None] * (1 - shares) / either, axis=0)
    return inlier + jnp.maximum(1 - jnp.sum(inlier, axis=0, keepdims=True), 0.0) * chances * likelihoods


def own_multiples(evidence: OwnEvidence, scales: Scales) -> tuple[Vector, Vector]:
    """The mean and the standard deviation of each product's multiple."""
    posterior, multiples = _posterior(_log_likelihoods(evidence, scales)), _as_jax(_MULTIPLES)[:, None]
    as_likely_as_guess = jnp.outer(_as_jax(_CHANCES / _CHANCES[_GUESS]), posterior[_GUESS])
    weights = jnp.where(multiples == 1, posterior, jnp.maximum(posterior - _MARGIN * as_likely_as_guess, 0.0))
    weights /= jnp.sum(weights, axis=0, keepdims=True)
    mean = 1 + jnp.sum(weights * (multiples - 1), axis=0)
    return mean, root(jnp.sum(weights * (multiples - mean[None]) ** 2, axis=0))


def learned_ridge(scales: Scales, likelihood: Likelihood, penalty: Array | float) -> Vector:
    """The ridge for slopes of the typical size that regressions on the own price alone suggest."""
    multiples, _ = own_multiples(own_price_evidence(likelihood, scales.guessed_slope), scales)
    return ridge_of(scales, penalty) / jnp.maximum(geometric_mean(multiples), 1.0) ** 2


def learned_scales(scales: Scales, regression: Regression, variance: Vector) -> Scales:
    """`scales` with the multiples that `regression` supports, where the noise has this `variance`."""
    errors = jnp.sqrt(variance[:, None] * regression.entry_variances)
    return dataclasses.replace(
        scales, multiples=_multiples(scales, regression.own_evidence(variance), regression.theta, errors)
    )


def multiples_around(scales: Scales, likelihood: Likelihood, theta: Matrix) -> Multiples:
    """From an estimate `theta`, with each entry judged while the others are held. That costs O(N²)."""
    cross = with_diagonal(theta, 0.0)
    rest = dataclasses.replace(
        likelihood,
        cross=likelihood.cross - jnp.sum(cross * likelihood.scatter, axis=1, keepdims=True),
        target=likelihood.residual(cross),
    )
    errors = jnp.outer(jnp.sqrt(likelihood.variance), jax.lax.rsqrt(likelihood.own_scatter))
    return _multiples(scales, own_price_evidence(rest, scales.guessed_slope), theta, errors)


def _multiples(scales: Scales, evidence: OwnEvidence, theta: Matrix, errors: Matrix) -> Multiples:
    own, own_spread = own_multiples(evidence, scales)
    clear = with_diagonal(jnp.abs(theta) - _CLEAR * errors, 0.0) / scales.slopes
    cross = jnp.maximum(jnp.maximum(own, geometric_mean(own)), _HEADROOM * largest(clear))
    return Multiples(own, own_spread, cross)
