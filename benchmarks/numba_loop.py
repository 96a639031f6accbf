"""The rival: `PacOFU(L0(), Gibbs())` with its defaults, as loops that Numba compiles, with a thread for each core.

It has pacjax's savings: sufficient statistics, a rank-one update of V⁻¹, refreshes that thin out, holds, and in a large
network prices by the stretch and moves in slots. It works in float64, and so needs no compensated sums. It does less
than pacjax: it does not learn the prior's scale or the noise, retest limits or keep records, and it knows only a box of
prices, no costs and a known baseline.

Matrices are stored by column of Θ, so that every inner loop runs over neighbouring numbers.
"""

import os
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

import pacjax as pj
from benchmarks import numba_slots
from benchmarks.numba_slots import compiled, inlined
from pacjax.pricing.stretch import stretch_length

ALPHA, SLAB, RADIUS, PENALTY, REFRESH, MEMORY, ASCENT_STEPS = 0.75, 0.3, 1.3, 0.05, 0.005, 0.75, 5
LONGEST_STRETCH = 0.025


class Problem(NamedTuple):
    """Prices lie in [0, `highest`], and every product has the same `noise`."""

    columns: np.ndarray
    baseline: np.ndarray
    highest: float
    noise: float
    best_revenue: float

    @classmethod
    def of(cls, market: pj.Market) -> "Problem":
        best = float(market.revenue(market.optimal_price()))
        columns, baseline = np.array(market.theta.T, float, order="C"), np.array(market.baseline, float)
        return cls(columns, baseline, float(market.prices.high[0]), float(market.noise.scale[0]), best)


@inlined
def combine(rows: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """out = weights @ rows. Four rows at a time, so that `out` is read and written less often."""
    n = len(out)
    for i in range(n):
        out[i] = 0.0
    for j in range(0, n - 3, 4):
        a, b, c, d = weights[j], weights[j + 1], weights[j + 2], weights[j + 3]
        for i in range(n):
            out[i] += a * rows[j, i] + b * rows[j + 1, i] + c * rows[j + 2, i] + d * rows[j + 3, i]
    for j in range(n - n % 4, n):
        for i in range(n):
            out[i] += weights[j] * rows[j, i]


@inlined
def climb(
    problem: Problem, hessian: np.ndarray, inverse: np.ndarray, rates: np.ndarray, radius: float, work: np.ndarray
) -> float:
    """Projected ascent on optimistic revenue, from the price in `work[0]`. Leaves the best price in `work[1]`."""
    trial, best, direction, curve, solved = work[0], work[1], work[2], work[3], work[4]
    best_value, stride = -1e300, 1.0
    for _ in range(ASCENT_STEPS + 1):
        combine(hessian, trial, curve)
        combine(inverse, trial, solved)
        revenue, leverage, length = 0.0, 1e-30, 1e-30
        for i in range(len(trial)):
            revenue += trial[i] * (problem.baseline[i] + 0.5 * curve[i])
            leverage += trial[i] * solved[i]
            length += trial[i] ** 2
        ratio = np.sqrt(leverage / length)
        value = revenue + radius * ratio * length
        if value > best_value:
            best_value, stride, along, across = value, 1.25 * stride, radius * ratio, radius / ratio
            for i in range(len(trial)):
                best[i] = trial[i]
                direction[i] = rates[i] * (problem.baseline[i] + curve[i] + along * trial[i] + across * solved[i])
        else:
            stride *= 0.4
        for i in range(len(trial)):
            trial[i] = min(problem.highest, max(0.0, best[i] + stride * direction[i]))
    return best_value


@inlined
def deflate(prices: np.ndarray, solved: np.ndarray, lengths: np.ndarray, leverages: np.ndarray) -> None:
    """From V⁻¹p for each of the `prices` to the same under a V that has gained the earlier ones."""
    for k in range(len(prices)):
        for earlier in range(k + 1):
            overlap = 0.0
            for i in range(prices.shape[1]):
                overlap += prices[k, i] * solved[earlier, i]
            if earlier == k:
                leverages[k] = overlap
            else:
                share = overlap / (1 / lengths[earlier] + leverages[earlier])
                for i in range(prices.shape[1]):
                    solved[k, i] -= share * solved[earlier, i]


@compiled
def climb_in_turn(
    problem: Problem, matrices: tuple, rates: np.ndarray, radius: float, prices: np.ndarray, lengths: np.ndarray
) -> None:
    """As `climb`, for a stretch of `prices` at once, by the matrix library."""
    (hessian, inverse), curves, solved = matrices, np.empty_like(prices), np.empty_like(prices)
    leverages = np.empty(len(prices))
    for _ in range(2 * ASCENT_STEPS):
        np.dot(prices, hessian, curves)
        np.dot(prices, inverse, solved)
        deflate(prices, solved, lengths, leverages)
        for k in range(len(prices)):
            ratio = np.sqrt(max(leverages[k], 1e-30) / max(prices[k] @ prices[k], 1e-30))
            along, across = radius * ratio, radius / ratio
            for i in range(prices.shape[1]):
                slope = problem.baseline[i] + curves[k, i] + along * prices[k, i] + across * solved[k, i]
                prices[k, i] = min(problem.highest, max(0.0, prices[k, i] + rates[i] * slope))


@compiled
def play_stretch(
    problem: Problem, sums: tuple, prices: np.ndarray, lengths: np.ndarray, rng: np.random.Generator
) -> float:
    """Charge the `prices`, add them to the sums, and return their regret."""
    (gram, cross, inverse), responses, leverages = sums, prices @ problem.columns, np.empty(len(prices))
    regret, solved, weighted, shrunk = 0.0, prices @ inverse, np.empty_like(prices), np.empty_like(prices)
    deflate(prices, solved, lengths, leverages)
    for k in range(len(prices)):
        regret += lengths[k] * (problem.best_revenue - prices[k] @ problem.baseline - prices[k] @ responses[k])
        spread, shrink = problem.noise / np.sqrt(lengths[k]), 1 / (1 / lengths[k] + leverages[k])
        for i in range(prices.shape[1]):
            responses[k, i] += spread * rng.standard_normal()
            weighted[k, i], shrunk[k, i] = prices[k, i] / spread**2, shrink * solved[k, i]
    gram += weighted.T @ prices
    cross += weighted.T @ responses
    inverse -= shrunk.T @ solved
    return regret


@compiled
def cycle(
    draw: np.ndarray, sums: tuple, prior: np.ndarray, odds_for: float, out: np.ndarray, rng: np.random.Generator
) -> None:
    """Redraw every cross effect, with the own-price slopes integrated out. Leaves an estimate of Θᵀ in `out`.

    The `sums`, of ppᵀ and pDᵀ, are divided by the noise's variance. `prior` holds the own-price slopes' means and
    precisions, and each row's slab variance. `odds_for` are the prior odds of a link.
    """
    (gram, cross), n, odds_against = sums, len(draw), 1 / odds_for
    own_variance, own_pull, slab = 1 / (np.diag(gram) + prior[1]), np.diag(cross) + prior[0] * prior[1], prior[2]
    left, estimate_left = own_pull - (draw * gram).sum(axis=0), own_pull.copy()
    fitted, means, variances, occam = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    for j in range(n):
        combine(draw, gram[j], fitted)
        for i in range(n):
            left[i] += draw[j, i] * gram[j, i]
            shear = gram[j, i] * own_variance[i]
            ratio = 1 + slab[i] * max(0.0, gram[j, j] - shear * gram[j, i])
            variances[i], occam[i] = slab[i] / ratio, odds_against * np.sqrt(ratio)
            means[i] = variances[i] * (cross[j, i] - fitted[i] + draw[j, i] * gram[j, j] - shear * left[i])
        for i in range(n):
            chance = 0.0 if i == j else 1 / (1 + occam[i] * np.exp(-0.5 * means[i] ** 2 / variances[i]))
            out[j, i] = chance * means[i]
            draw[j, i] = means[i] + np.sqrt(variances[i]) * rng.standard_normal() if rng.random() < chance else 0.0
        for i in range(n):
            left[i] -= draw[j, i] * gram[j, i]
            estimate_left[i] -= out[j, i] * gram[j, i]
    for i in range(n):
        out[i, i] = estimate_left[i] * own_variance[i]


@compiled
def episode(problem: Problem, horizon: int, hold: float, longest: int, rng: np.random.Generator) -> float:
    """One seed's regret. A stretch has at most `longest` prices."""
    n, noise, middle = len(problem.baseline), problem.noise, problem.highest / 2
    signal = np.maximum(np.abs(problem.baseline) / (2 * noise), 1.0)
    typical = np.exp(np.mean(np.log(signal)))
    sizes, prior = noise * np.sqrt(signal * typical) / middle, np.empty((3, n))
    prior[0], prior[1], prior[2] = -np.maximum(problem.baseline, 0.0) / (2 * middle), 4 / sizes**2, (SLAB * sizes) ** 2
    inverse = np.eye(n) * typical**2 / (PENALTY * n * (2 * middle) ** 2)
    gram, cross, draw, latest = np.zeros((n, n)), np.zeros((n, n)), np.zeros((n, n)), np.zeros((n, n))
    hessian, rates = np.diag(2 * prior[0]), 1 / np.maximum(2 * np.abs(prior[0]), 1e-3 * sizes)
    price, response, solved, work = np.full(n, middle), np.empty(n), np.empty(n), np.empty((5, n))
    regret, periods, next_refresh, refreshes = 0.0, 0, 1, 0
    updates, stretch, length = 0, 1, 1
    while periods < horizon:
        radius = RADIUS * noise * np.sqrt(np.log(np.e + periods / n) / 5)
        if longest > 1:
            lengths, count = np.empty(longest), 0
            while count < longest and periods < min(next_refresh, horizon):
                length = min(horizon - periods, max(1, int(hold * periods)))
                lengths[count], periods, count = length, periods + length, count + 1
            # Like pacjax's starts, without the correlations that only a root of V⁻¹ would give.
            prices, reach = np.empty((count, n)), radius * np.sqrt(price @ price / n * np.diag(inverse) / 4)
            for k in range(count):
                for i in range(n):
                    nudge = reach[i] * (2 if rng.random() < 0.5 else -2) / max(-hessian[i, i], sizes[i] / 2)
                    prices[k, i] = min(problem.highest, max(0.0, price[i] + nudge))
            climb_in_turn(problem, (hessian, inverse), rates, radius, prices, lengths)
            regret += play_stretch(problem, (gram, cross, inverse), prices, lengths, rng)
            price[:], updates = prices[-1], updates + count
            stretch = max(1, int(min(longest, updates / 2, max(LONGEST_STRETCH * periods, longest) / length)))
        else:
            best_value = -1e300
            for start in range(2):
                for i in range(n):
                    work[0, i] = problem.highest * rng.random() if start else price[i]
                value = climb(problem, hessian, inverse, rates, radius, work)
                if value > best_value:
                    best_value = value
                    for i in range(n):
                        price[i] = work[1, i]

            length = min(horizon - periods, max(1, int(hold * periods)))
            combine(problem.columns, price, response)
            combine(inverse, price, solved)
            revenue, leverage = 0.0, 1 / length
            for i in range(n):
                revenue += price[i] * (problem.baseline[i] + response[i])
                leverage += price[i] * solved[i]
                response[i] += noise / np.sqrt(length) * rng.standard_normal()
            regret, periods = regret + length * (problem.best_revenue - revenue), periods + length
            for j in range(n):
                weight, shrink = length * price[j] / noise**2, solved[j] / leverage
                for i in range(n):
                    gram[j, i] += weight * price[i]
                    cross[j, i] += weight * response[i]
                    inverse[j, i] -= shrink * solved[i]

        if periods >= next_refresh:
            spacing = max(1.0, REFRESH * periods, min(REFRESH * 2 * n, periods / 4))
            if stretch > 1:
                spacing = stretch * length * max(1.0, np.rint(spacing / (stretch * length)))
            next_refresh, refreshes = periods + int(spacing), refreshes + 1
            size = n + np.count_nonzero(draw)
            odds_for = ALPHA * rng.gamma(size + 1.0) / rng.gamma(n * n - size + 1.0)
            if longest > 1:
                numba_slots.cycle(draw, (gram, cross), prior, odds_for, latest, rng)
            else:
                cycle(draw, (gram, cross), prior, odds_for, latest, rng)
            share = max(1 - MEMORY ** np.sqrt(stretch), 1 / refreshes)
            for j in range(n):
                total = 0.0
                for i in range(n):
                    hessian[j, i] += share * (latest[j, i] + latest[i, j] - hessian[j, i])
                    total += abs(hessian[j, i])
                rates[j] = 1 / total
    return regret


def regrets(problem: Problem, horizon: int, hold: float, n_seeds: int, seed: int = 0) -> np.ndarray:
    """Of `n_seeds` episodes, on all cores."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with ThreadPoolExecutor(cores) as pool:
        streams, longest = np.random.default_rng(seed).spawn(n_seeds), stretch_length(len(problem.baseline))
        return np.array(list(pool.map(lambda rng: episode(problem, horizon, float(hold), longest, rng), streams)))
