"""Sum a posterior over every support of Θ.

Rows are independent but for the weight of the support's size. So each row's supports are summed by
size, and the sizes are convolved. Within a row, entries are integrated out one at a time, so that
supports that begin alike share their work, and 2ᴺ of them cost O(2ᴺ).
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special


class Row(NamedTuple):
    """The log likelihood slope·θ − θᵀ curvature θ / 2, and the prior. Only the entry `own` has a mean."""

    own: int
    curvature: np.ndarray
    slope: np.ndarray
    own_mean: float
    variance: np.ndarray


class Options(NamedTuple):
    """A cross effect in the support has one of these shares of its variance. With a `sign`, `own` is half-normal."""

    shares: np.ndarray
    log_weights: np.ndarray
    sign: int


class _Tree:
    """Every combination of one row's options, with the own entry last."""

    def __init__(self, row: Row, options: Options) -> None:
        n = len(row.slope)
        self.row, self.order = row, np.append(np.delete(np.arange(n), row.own), row.own)
        pull = (row.slope - row.own_mean * row.curvature[row.own])[self.order]
        # The log likelihood is −xᵀ form x / 2 for x = (θ less its prior mean, 1).
        form = np.block([[row.curvature[np.ix_(self.order, self.order)], -pull[:, None]], [-pull, 0.0]])[None]
        shares, log_weights = np.append(0.0, options.shares), np.append(0.0, options.log_weights)
        self.sizes, evidence, self.levels = np.zeros(1, int), np.zeros(1), []
        for prior_variance in row.variance[self.order[:-1]]:
            ratio = 1 + form[:, 0, 0, None] * prior_variance * shares
            narrowed, edge = prior_variance * shares / ratio, form[:, 0, 1:].copy()
            self.levels.append((narrowed, edge))
            outer = edge[:, None, :, None] * edge[:, None, None, :]
            form = (form[:, None, 1:, 1:] - narrowed[..., None, None] * outer).reshape(-1, *outer.shape[2:])
            evidence = (evidence[:, None] + log_weights - np.log(ratio) / 2).ravel()
            self.sizes = (self.sizes[:, None] + (np.arange(len(shares)) > 0)).ravel()
        variance = 1 / (form[:, 0, 0] + 1 / row.variance[row.own])
        mean = -form[:, 0, 1] * variance
        self.evidence = evidence + (np.log(variance) + mean**2 / variance - form[:, 1, 1]) / 2
        self.own_moments = mean, mean**2 + variance
        if options.sign:
            room = options.sign * mean / np.sqrt(variance)
            self.evidence += special.log_ndtr(room)
            shift = options.sign * np.sqrt(2 * variance / np.pi) / special.erfcx(-room / np.sqrt(2))
            self.own_moments = mean + shift, mean * (mean + shift) + variance

    def by_size(self) -> np.ndarray:
        """The log evidence of each number of cross effects."""
        return np.array([special.logsumexp(self.evidence[self.sizes == size]) for size in range(len(self.order))])

    def moments(self, log_weights: np.ndarray) -> np.ndarray:
        """E[θ] and E[θ²], given a log weight for each number of cross effects."""
        weights, (first, second) = special.softmax(self.evidence + log_weights[self.sizes]), self.own_moments
        # E[xxᵀ] over each branch, for the entries that are still to come at its root.
        products = weights[:, None, None] * np.stack([second, first, first, np.ones_like(first)], 1).reshape(-1, 2, 2)
        for narrowed, edge in reversed(self.levels):
            branches = products.reshape(*narrowed.shape, *products.shape[1:])
            # Given the later entries, this one is N(−narrowed × edge·x, narrowed).
            with_later = -narrowed[..., None] * np.einsum("bkij,bj->bki", branches, edge)
            square = narrowed * (branches[..., -1, -1] - np.einsum("bki,bi->bk", with_later, edge))
            products = np.empty((len(edge), edge.shape[1] + 1, edge.shape[1] + 1))
            products[:, 0, 0], products[:, 1:, 1:] = square.sum(axis=1), branches.sum(axis=1)
            products[:, 0, 1:] = products[:, 1:, 0] = with_later.sum(axis=1)
        places = np.argsort(self.order)
        first, second = products[0, -1, places], products[0, places, places]
        centre = self.row.own_mean * (np.arange(len(places)) == self.row.own)
        return np.stack([first + centre, second + centre * (2 * first + centre)])


def _convolve(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """In logs."""
    total = np.full(len(first) + len(second) - 1, -np.inf)
    np.logaddexp.at(total, np.add.outer(np.arange(len(first)), np.arange(len(second))), np.add.outer(first, second))
    return total


def mix_supports(rows: list[Row], options: Options, log_weights: np.ndarray) -> np.ndarray:
    """E[Θ] and E[Θ²]. `log_weights` gives the prior weight of one support for each number of cross effects."""
    # The trees are built twice rather than kept, since each may take hundreds of megabytes.
    by_size, moments = [_Tree(row, options).by_size() for row in rows], []
    for index, row in enumerate(rows):
        others = functools.reduce(_convolve, by_size[:index] + by_size[index + 1 :], np.zeros(1))
        windows = np.lib.stride_tricks.sliding_window_view(log_weights, len(others))
        moments.append(_Tree(row, options).moments(special.logsumexp(windows + others, axis=1)))
    return np.stack(moments, axis=1)
