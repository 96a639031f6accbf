"""The Numba rival's cycle over slots: the moves of `pacjax.inference.conditionals.slots`, one row at a time.

A row's numbers stay in the fastest cache, and it moves only the slots that it has. An empty slot holds the row's own
column, with a value of 0. `slopes` are those of the log likelihood, with the own-price slope integrated out.
"""

import numba
import numpy as np

compiled = numba.njit(fastmath=True, nogil=True, error_model="numpy")
inlined = numba.njit(fastmath=True, nogil=True, error_model="numpy", inline="always")

FEWEST_SLOTS, JOINT_LINKS, HOPELESS = 5, 6, 40.0


@inlined
def falling_exp(x: float) -> float:
    """For x ≤ 0, to about 10⁻⁹. Numba vectorises this, and not the library's exponential."""
    y = max(x, -40.0) / 256
    y = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24))))
    for _ in range(8):
        y *= y
    return y


@inlined
def chance_of_slots(n_slots: int, links: int) -> float:
    choices, spare = 3 + links // 2, n_slots - links
    return (min(spare + 1, choices) if n_slots == FEWEST_SLOTS else spare < choices) / choices


@inlined
def add_link(slopes: np.ndarray, gram: np.ndarray, shears: np.ndarray, own: int, column: int, value: float) -> None:
    across = gram[own, column]
    for j in range(len(slopes)):
        slopes[j] -= value * (gram[column, j] - shears[j] * across)


@inlined
def deal(own: int, links: int, n_slots: int, columns: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> None:
    """Spread the first `links` of the `columns` and `values` over `n_slots`, at random."""
    gaps = n_slots - links
    for k in range(n_slots - 1, -1, -1):
        columns[k], values[k] = (columns[k - gaps], values[k - gaps]) if k >= gaps else (own, 0.0)
    for k in range(gaps, n_slots):
        place = int(rng.random() * (k + 1))
        columns[k], columns[place] = columns[place], columns[k]
        values[k], values[place] = values[place], values[k]


@inlined
def redraw_values(row: tuple, gram: np.ndarray, slab: float, work: tuple, rng: np.random.Generator) -> None:
    """Those of the first links together, by a Cholesky factor."""
    (own, n_slots, columns, values, slopes, shears), (root, steps, chosen), size = row, work, 0
    for k in range(n_slots):
        if columns[k] != own and size < JOINT_LINKS:
            chosen[size], size = k, size + 1
    for a in range(size):
        column = columns[chosen[a]]
        for b in range(a + 1):
            total = gram[column, columns[chosen[b]]] - shears[column] * gram[own, columns[chosen[b]]] + (a == b) / slab
            for c in range(b):
                total -= root[a, c] * root[b, c]
            root[a, b] = np.sqrt(total) if a == b else total / root[b, b]
        total = slopes[column] - values[chosen[a]] / slab
        for c in range(a):
            total -= root[a, c] * steps[c]
        steps[a] = total / root[a, a]
    for a in range(size - 1, -1, -1):
        total = steps[a] + rng.standard_normal()
        for c in range(a + 1, size):
            total -= root[c, a] * steps[c]
        steps[a] = total / root[a, a]
        values[chosen[a]] += steps[a]
        add_link(slopes, gram, shears, own, columns[chosen[a]], steps[a])


@inlined
def weigh(row: tuple, variances: np.ndarray, odds: np.ndarray, weights: np.ndarray, bits: np.ndarray) -> float:
    """Leave in `weights` those of a link in each free column, divided by e to the result. `bits` is a view of them."""
    _, n_slots, columns, _, slopes, _ = row
    for j in range(len(slopes)):
        weights[j] = slopes[j] * slopes[j] * variances[j] / 2
    for k in range(n_slots):
        weights[columns[k]] = 0.0
    largest = 0
    for j in range(len(slopes)):
        largest = max(largest, bits[j])
    top = np.int64(largest).view(np.float64)
    for j in range(len(slopes)):
        weights[j] = falling_exp(weights[j] - top) * odds[j]
    for k in range(n_slots):
        weights[columns[k]] = 0.0
    return top


@compiled
def cycle(
    draw: np.ndarray, sums: tuple, prior: np.ndarray, odds_for: float, out: np.ndarray, rng: np.random.Generator
) -> None:
    """As `numba_loop.cycle`."""
    (gram, cross), n = sums, len(draw)
    diagonal, shears, slopes, variances = np.diag(gram).copy(), np.empty(n), np.empty(n), np.empty(n)
    odds, weights, estimate = np.empty(n), np.empty(n), np.empty(n)
    columns, values, bits = np.empty(2 * n + 8, np.int64), np.empty(2 * n + 8), weights.view(np.int64)
    work = np.empty((JOINT_LINKS, JOINT_LINKS)), np.empty(JOINT_LINKS), np.empty(JOINT_LINKS, np.int64)
    all_slots = np.zeros(n, np.int64)
    for j in range(n):
        for i in range(n):
            all_slots[i] += draw[j, i] != 0
    for i in range(n):
        all_slots[i] = max(FEWEST_SLOTS, all_slots[i] + int(rng.random() * (3 + all_slots[i] // 2)))
    n_moves = max(-(-all_slots.sum() // n), all_slots.max() - FEWEST_SLOTS)

    for i in range(n):
        own_variance, own_pull = 1 / (gram[i, i] + prior[1, i]), cross[i, i] + prior[0, i] * prior[1, i]
        slab, n_slots, links, gain = prior[2, i], all_slots[i], 0, 0.0
        for j in range(n):
            if draw[j, i] != 0:
                columns[links], values[links], draw[j, i], links = j, draw[j, i], 0.0, links + 1
        for j in range(n):
            shears[j] = gram[i, j] * own_variance
            slopes[j] = weights[j] = cross[j, i] - shears[j] * own_pull
        for j in range(n):
            occam = 1 / (1 + slab * max(0.0, diagonal[j] - shears[j] * gram[i, j]))
            variances[j], odds[j], estimate[j] = slab * occam, odds_for * np.sqrt(occam), 0.0
        for k in range(links):
            add_link(slopes, gram, shears, i, columns[k], values[k])
        for k in range(links):
            gain += values[k] * (weights[columns[k]] + slopes[columns[k]]) / 2
        if gain < -HOPELESS - n * np.log1p(odds_for):
            slopes[:], links, n_slots = weights, 0, FEWEST_SLOTS
        row = i, n_slots, columns, values, slopes, shears
        deal(i, links, n_slots, columns, values, rng)
        redraw_values(row, gram, slab, work, rng)

        for k in range(min(n_slots, n_moves)):
            if columns[k] != i:
                add_link(slopes, gram, shears, i, columns[k], -values[k])
                columns[k], links = i, links - 1
            top, linked = weigh(row, variances, odds, weights, bits), 0.0
            for j in range(n):
                linked += weights[j]
            empty = (n_slots - links) * chance_of_slots(n_slots, links) / chance_of_slots(n_slots, links + 1)
            total = linked + empty * np.exp(-top)
            for j in range(n):
                estimate[j] += weights[j] * slopes[j] * (1 / total)
            point, new = rng.random() * total, 0
            if point < linked:
                while new < n - 1 and point >= weights[new]:
                    point, new = point - weights[new], new + 1
                value = slopes[new] * variances[new] + np.sqrt(variances[new]) * rng.standard_normal()
                columns[k], values[k], links = new, value, links + 1
                add_link(slopes, gram, shears, i, new, value)

        for k in range(n_slots):
            draw[columns[k], i] = values[k]
            estimate[columns[k]] += (k >= n_moves) * values[k] / variances[columns[k]]
        draw[i, i] = estimate[i] = 0.0
        for j in range(n):
            out[j, i] = estimate[j] * variances[j]
            own_pull -= out[j, i] * gram[i, j]
        out[i, i] = own_pull * own_variance
