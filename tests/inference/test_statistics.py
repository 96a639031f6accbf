"""Statistics add, merge and discount as weighted sums over the raw rows do."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pacjax as pj
from pacjax.inference.data.statistics import Row, with_rows

pytestmark = pytest.mark.quick


def assert_sums(statistics, x, y, weights):
    mean_x, mean_y = (np.average(rows, axis=0, weights=weights) for rows in (x, y))
    expected = [
        (statistics.weight, weights.sum()),
        (statistics.gram, (weights * x.T) @ x),
        (statistics.means.y.value, mean_y),
        (statistics.cross.value, (weights * (y - mean_y).T) @ (x - mean_x)),
        (statistics.squares.value, weights @ (y - mean_y) ** 2),
    ]
    for ours, theirs in expected:
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


@given(st.integers(0, 2**16), st.integers(0, 6), st.floats(0.01, 1))
def test_adding_merging_and_discounting_give_the_weighted_sums(x64, seed, cut, factor):
    rng = np.random.default_rng(seed)
    (x, y), weights = rng.normal(5, 1, (2, 6, 2)), rng.uniform(0.1, 3, 6)
    early = pj.Statistics.empty(2)
    for row in zip(x[:cut], y[:cut], weights[:cut], strict=True):
        early = early.add(*row)
    late = pj.Statistics.of(x, y, np.where(np.arange(6) < cut, 0, weights))
    assert_sums(early.merge(late), x, y, weights)
    assert_sums(late.merge(early), x, y, weights)
    assert_sums(early.discount(factor).merge(late), x, y, np.where(np.arange(6) < cut, factor, 1) * weights)


@jax.jit
def with_stretch(statistics, x, y, weights):
    return with_rows(statistics, Row.of(statistics.means, x, y, weights))


@given(st.integers(0, 2**16), st.integers(1, 4), st.integers(0, 4))
def test_stretches_with_unplayed_rows_give_the_weighted_sums(x64, seed, first, second):
    rng = np.random.default_rng(seed)
    (x, y), weights = rng.normal(5, 1, (2, 2, 4, 2)), rng.uniform(0.1, 3, (2, 4))
    weights *= np.arange(4) < [[first], [second]]
    statistics = pj.Statistics.empty(2)
    for stretch in zip(x, y, weights, strict=True):
        statistics = with_stretch(statistics, *stretch)
    assert_sums(statistics, x.reshape(8, 2), y.reshape(8, 2), weights.ravel())
    assert statistics.observations.value == first + second


def test_a_first_stretch_keeps_small_moves_of_large_prices_in_float32():
    x = (1000 + 0.01 * np.random.default_rng(0).normal(size=(64, 2))).astype("float32")
    statistics = with_stretch(pj.Statistics.empty(2), x, x, np.ones(64, "float32"))
    np.testing.assert_allclose(statistics.scatter.value, 64 * np.cov(x.T.astype(float), ddof=0), rtol=1e-4)


def test_a_weight_of_0_changes_nothing_even_before_the_first_period():
    empty = pj.Statistics.empty(2)
    for same in empty.add([1, 2], [3, 4], 0), empty.merge(empty):
        jax.tree.map(np.testing.assert_array_equal, same, empty)


def test_the_weight_goes_on_growing_where_float32_skips_whole_numbers():
    statistics = pj.Statistics.empty(1).add(1.0, 1.0, 2.0**25)
    statistics = jax.lax.fori_loop(0, 1000, lambda _, statistics: statistics.add(1.0, 1.0), statistics)
    assert statistics.weight == 2**25 + 1000
