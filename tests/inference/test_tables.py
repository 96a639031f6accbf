"""What is done to one entry in every row of a table, against NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from pacjax.inference.conditionals import tables
from pacjax.inference.conditionals.tables import (
    added_to_entries,
    choose,
    entries,
    largest_or_zero,
    powers_of_two,
    with_entries,
)
from tests.support.monte_carlo import assert_mean

TABLES = arrays(np.float32, (3, 5), elements=st.floats(allow_nan=False, allow_subnormal=False, width=32))


def read_and_written(table, columns):
    counts = added_to_entries(jnp.zeros((3, 5)), columns.T, jnp.ones((2, 3)))
    crossed = entries(table, columns[:1], rows=columns[:, :1] % 3)
    return entries(table, columns.T).T, crossed, with_entries(table, columns[:, 0], 7), counts


@pytest.mark.parametrize("most_places", [tables._MOST_PLACES, 14], ids=["one index", "too large for one"])
def test_each_row_is_read_and_written_in_its_own_columns(most_places, monkeypatch):
    monkeypatch.setattr(tables, "_MOST_PLACES", most_places)
    program = jax.jit(lambda *given: read_and_written(*given))

    @given(TABLES, arrays(np.int32, (3, 2), elements=st.integers(0, 4)))
    def agree(table, columns):
        read, crossed, changed, counts = program(table, columns)
        np.testing.assert_array_equal(read, np.take_along_axis(table, columns, 1))
        np.testing.assert_array_equal(crossed, table[columns[:, :1] % 3, columns[:1]])
        np.testing.assert_array_equal(changed, np.where(np.arange(5) == columns[:, :1], 7, table))
        np.testing.assert_array_equal(counts, np.sum(np.arange(5) == columns[..., None], axis=1))

    agree()


@given(TABLES)
def test_floats_compared_by_their_bits_give_the_largest(table):
    np.testing.assert_array_equal(jax.jit(largest_or_zero)(table), table.max(axis=1, initial=0))


@pytest.mark.parametrize("n_columns", [1, 37])
def test_a_column_is_chosen_by_its_weight_and_never_with_none(n_columns):
    """37 columns leave the lanes uneven."""
    rng, n_draws = np.random.default_rng(0), 20_000
    weights = np.append(rng.uniform(0.5, 2, n_columns) * (np.arange(n_columns) % 3 != 1), 3.0)
    rows, uniforms = np.tile(weights, (n_draws, 1)), rng.uniform(1e-7, 1, (2, n_draws))
    chosen, totals = jax.jit(choose)(rows[:, :-1], uniforms, rows[:, -1], np.full(n_draws, n_columns))
    counts = np.asarray(chosen)[:, None] == np.arange(len(weights))
    np.testing.assert_allclose(totals, weights.sum(), rtol=1e-5)
    assert not counts[:, weights == 0].any()
    assert_mean(counts[:, weights > 0], weights[weights > 0] / weights.sum())


def test_powers_of_two_are_right_to_float32s_rounding():
    exponents = np.concatenate([np.linspace(-126, 0, 200_001), -np.geomspace(1e-10, 1, 1000)]).astype(np.float32)
    exact = np.exp2(exponents.astype(float))
    np.testing.assert_allclose(jax.jit(powers_of_two)(exponents), exact, rtol=3 * np.finfo(np.float32).eps)


def test_an_entry_that_is_ruled_out_has_no_weight_and_a_nan_is_not_hidden():
    powers = jax.jit(powers_of_two)(np.array([-np.inf, -1e30, -127.5, 0, np.nan], np.float32))
    np.testing.assert_array_equal(powers, [0, 0, 0, 1, np.nan])


def test_powers_of_two_keep_the_digits_of_float64(x64):
    exponents = np.array([-500.3, -0.3])
    np.testing.assert_allclose(jax.jit(powers_of_two)(exponents), np.exp2(exponents), rtol=1e-13)
