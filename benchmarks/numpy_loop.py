"""`PacOFU(L0())` with its defaults as a NumPy loop over seeds and periods: the rival of `pacjax.simulate`.

It does the same work by the same means: rank-one updates, the same refresh schedule, a sweep that
updates all rows at once and hoists what it can, and the same price search. It serves only a known
baseline, a box of prices, Gaussian noise and no costs, and it imports nothing of pacjax.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit

ALPHA, SLAB, RADIUS, REFRESH, MEMORY, PENALTY = 0.75, 0.3, 1.3, 0.005, 0.75, 0.05
N_STEPS, LEAPFROG_STEPS, LARGEST_STEP, TARGET_ACCEPTANCE = 5, 4, 0.7, 0.8


class Problem(NamedTuple):
    theta: np.ndarray
    baseline: np.ndarray
    low: np.ndarray
    high: np.ndarray
    noise: np.ndarray
    best_revenue: float


class Chain:
    """The posterior of Θ given V = Σ ppᵀ and B = Σ (D − d0)pᵀ. In float64 these need no centring."""

    def __init__(self, own_mean: np.ndarray, slopes: np.ndarray, noise: np.ndarray, rng: np.random.Generator) -> None:
        self.rng, self.own_mean, self.precision = rng, own_mean, noise**-2
        self.own_variance, self.slab = (slopes.diagonal() / 2) ** 2, (SLAB * slopes) ** 2
        self.support = np.eye(len(noise), dtype=bool)
        self.theta = np.diag(rng.normal(own_mean, np.sqrt(self.own_variance)))
        self.transitions, self.shortfall, self.log_step = 0, 0.0, math.log(LARGEST_STEP)

    def sweep(self, gram: np.ndarray, cross: np.ndarray) -> np.ndarray:
        """Gibbs draws of each column with the diagonal integrated out. Returns an estimate of the mean."""
        rng, n, size, precision = self.rng, len(gram), self.support.sum(), self.precision
        log_odds = math.log(ALPHA * rng.gamma(size + 1) / rng.gamma(n * n - size + 1))
        own, own_gram = self.theta.diagonal().copy(), gram.diagonal()
        own_curvature = own_gram * precision + 1 / self.own_variance
        own_slope = (cross.diagonal() - (self.theta * gram).sum(1)) * precision
        own_slope -= (own - self.own_mean) / self.own_variance
        # These are indexed by column first.
        shear, old = gram * precision / own_curvature, self.theta.T.copy()
        curvature = np.maximum((own_gram[:, None] - shear * gram) * precision, 0.0)
        narrowed = self.slab.T / (1 + self.slab.T * curvature)
        at_rest = log_odds + np.log(narrowed / self.slab.T) / 2
        # An entry is in the support if its squared slope is above this.
        needed = 2 * (rng.logistic(size=(n, n)) - at_rest) / narrowed
        shocks = rng.standard_normal((n, n)) * np.sqrt(narrowed)
        slopes = cross.T * precision - shear * own_slope + curvature * old
        np.fill_diagonal(old, 0.0)
        np.fill_diagonal(needed, np.inf)
        columns, weighted = old.copy(), gram * precision
        for j in range(n):
            slope = slopes[j]
            slope -= gram[j].dot(columns) * precision + own * weighted[j]
            new = (slope * narrowed[j] + shocks[j]) * (slope * slope > needed[j])
            own -= shear[j] * (new - old[j])
            columns[j] = new
        correction = slopes * narrowed * expit(at_rest + slopes**2 * narrowed / 2) - columns
        np.fill_diagonal(correction, 0.0)
        own += own_slope / own_curvature
        estimate = (columns + correction).T
        np.fill_diagonal(estimate, own - (shear * correction).sum(0))
        self.theta = columns.T.copy()
        np.fill_diagonal(self.theta, own + rng.standard_normal(n) / np.sqrt(own_curvature))
        self.support = self.theta != 0
        self.transitions += 1
        return estimate

    def hmc(self, gram: np.ndarray, cross: np.ndarray) -> None:
        """One transition in every row, whitened by a diagonal plus rank-one matrix."""
        rng, n, precision = self.rng, len(gram), self.precision[:, None]
        variance = self.slab.copy()
        np.fill_diagonal(variance, self.own_variance)
        together = gram.diagonal() ** -0.5
        dominant = gram @ together / math.sqrt(together @ gram @ together)
        spread = self.support / np.sqrt(1 / variance + np.maximum(gram.diagonal() - dominant**2, 0.0) * precision)
        stiff = spread * dominant * np.sqrt(precision)
        stretch = np.sqrt(1 + np.vecdot(stiff, stiff))
        stiff /= np.sqrt(stretch + stretch**2)[:, None]
        slope = (cross - self.theta @ gram) * precision - (self.theta - np.diag(self.own_mean)) / variance

        def whiten(rows: np.ndarray) -> np.ndarray:
            return rows - stiff * np.vecdot(stiff, rows)[:, None]

        size = min(math.exp(self.log_step), LARGEST_STEP) * rng.uniform(0.4, 1.0, (n, 1))
        momentum = rng.standard_normal((n, n))
        energy, step = np.vecdot(momentum, momentum) / 2, 0.0
        momentum += size / 2 * whiten(spread * slope)
        for remaining in range(LEAPFROG_STEPS, 0, -1):
            step = step + size * spread * whiten(momentum)
            gradient = slope - step @ gram * precision - step / variance
            momentum += (size if remaining > 1 else size / 2) * whiten(spread * gradient)
        log_ratio = energy - np.vecdot(momentum, momentum) / 2 + np.vecdot(step, slope + gradient) / 2
        chance = np.exp(np.minimum(log_ratio, 0.0))
        self.theta += step * (rng.random(n) < chance)[:, None]
        capped = self.log_step >= math.log(LARGEST_STEP)
        shortfall = max(TARGET_ACCEPTANCE - chance.mean(), 0.0 if capped else -1.0)
        self.shortfall += (shortfall - self.shortfall) / (self.transitions + 10)
        self.log_step = math.log(LARGEST_STEP) - math.sqrt(self.transitions) / 0.2 * self.shortfall


def best_price(
    problem: Problem, starts: tuple, hessian: np.ndarray, sizes: np.ndarray, inverse: np.ndarray, radius: np.ndarray
) -> np.ndarray:
    """Projected gradient ascent on p·d0 + pᵀHp / 2 + ‖β ∘ p‖ √(pᵀV⁻¹p)."""
    _, baseline, low, high, _, _ = problem
    best_value, best, squares = -math.inf, starts[0], radius * radius
    for trial in starts:
        value, length = -math.inf, 1.0
        for remaining in range(N_STEPS, -1, -1):
            slope, solved, weighted = baseline + hessian.dot(trial), inverse.dot(trial), squares * trial
            width, margin_norm = math.sqrt(trial.dot(solved)) + 1e-300, math.sqrt(trial.dot(weighted)) + 1e-300
            trial_value = trial.dot(baseline + slope) / 2 + margin_norm * width
            if trial_value > value:
                price, value, length = trial, trial_value, 1.25 * length
                if remaining:
                    direction = sizes * (slope + weighted * (width / margin_norm) + solved * (margin_norm / width))
            else:
                length *= 0.4
            if remaining:
                trial = np.minimum(np.maximum(price + length * direction, low), high)
        if value > best_value:
            best_value, best = value, price
    return best


def episode(problem: Problem, horizon: int, rng: np.random.Generator, *, hmc: bool) -> float:
    """One seed's regret."""
    theta, baseline, low, high, noise, best_revenue = problem
    n, middle = len(theta), (low + high) / 2
    signal = np.maximum(np.abs(baseline) / 2 / noise, 1.0)
    typical, own_mean = np.exp(np.log(signal).mean()), -np.maximum(baseline, 0.0) / 2 / middle
    chain = Chain(own_mean, np.outer(noise * np.sqrt(signal * typical), 1 / middle), noise, rng)
    inverse = np.diag(1 / (PENALTY * n * (2 * middle / typical) ** 2))
    gram, cross, mean = np.zeros((n, n)), np.zeros((n, n)), np.diag(own_mean)
    price, regret, next_refresh = middle, 0.0, 1
    shocks, others = noise * rng.standard_normal((horizon, n)), rng.uniform(low, high, (horizon, n))
    hessian = 2 * mean
    sizes = middle / (np.abs(hessian) @ middle)
    for t in range(horizon):
        radius = RADIUS * math.sqrt(math.log(math.e + t / n) / 5) * noise
        price = best_price(problem, (price, others[t]), hessian, sizes, inverse, radius)
        response, solved = theta.dot(price), inverse.dot(price)
        regret += best_revenue - price.dot(baseline + response)
        inverse -= solved[:, None] * (solved / (1 + price.dot(solved)))
        gram += price[:, None] * price
        cross += (response + shocks[t])[:, None] * price
        if t + 1 >= next_refresh:
            estimate = chain.sweep(gram, cross)
            if hmc:
                chain.hmc(gram, cross)
            mean += max(1 - MEMORY, 1 / chain.transitions) * (estimate - mean)
            hessian = mean + mean.T
            sizes = middle / (np.abs(hessian) @ middle)
            next_refresh = t + 1 + max(1, int(REFRESH * (t + 1)))
    return regret
