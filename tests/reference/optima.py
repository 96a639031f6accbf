"""Maxima of revenue by brute force."""

import itertools

import numpy as np
from scipy import optimize


def revenue(theta, baseline, price, costs=0.0):
    return np.sum((price - costs) * (baseline + price @ theta.T), axis=-1)


def best_on_box(theta, baseline, low, high, costs=0.0):
    """The greatest revenue among the stationary points of all 3ᴺ faces."""
    n = len(theta)
    hessian, linear = theta + theta.T, baseline - theta.T @ np.broadcast_to(costs, n)
    best = -np.inf
    for face in map(np.array, itertools.product("lhf", repeat=n)):
        free, price = face == "f", np.where(face == "l", low, high).astype(float)
        pull = linear[free] + hessian[np.ix_(free, ~free)] @ price[~free]
        price[free] = np.linalg.lstsq(-hessian[np.ix_(free, free)], pull)[0]
        best = max(best, revenue(theta, baseline, np.clip(price, low, high), costs))
    return best


def best_on_ball(theta, baseline, radius):
    """By strong duality, the minimum over ν of radius² ν + d0ᵀ(νI − S)⁻¹d0 / 4, where S is Θ's symmetric part."""
    values, vectors = np.linalg.eigh((theta + theta.T) / 2)
    floor, weights = max(values[-1], 0.0), (vectors.T @ baseline) ** 2 / 4

    def dual(log_shift):
        return radius**2 * (floor + np.exp(log_shift)) + np.sum(weights / (floor - values + np.exp(log_shift)))

    return min(
        optimize.minimize_scalar(dual, bounds=(start, start + 5), method="bounded", options={"xatol": 1e-10}).fun
        for start in range(-35, 15, 5)
    )
