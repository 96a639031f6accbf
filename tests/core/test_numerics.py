import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pacjax.core.numerics import FEW_TERMS, half_quadratic, unmixing, when

pytestmark = pytest.mark.quick


def test_the_quadratic_form_has_the_derivatives_of_its_formula(x64):
    rng = np.random.default_rng(0)
    vector, root = jnp.asarray(rng.normal(size=3)), rng.normal(size=(3, 3))
    matrix = jnp.asarray(root @ root.T)
    by_vector, by_matrix = jax.grad(half_quadratic, (0, 1))(vector, matrix)
    np.testing.assert_allclose(by_vector, matrix @ vector)
    np.testing.assert_allclose(by_matrix, np.outer(vector, vector) / 2)
    np.testing.assert_allclose(jax.hessian(half_quadratic)(vector, matrix), matrix)


@pytest.mark.parametrize("size", [1, FEW_TERMS, FEW_TERMS + 1])
@given(st.integers(0, 2**16))
def test_unmixing_leaves_of_each_row_what_least_squares_on_the_earlier_ones_does(x64, size, seed):
    rows = 1 + np.random.default_rng(seed).normal(size=(size, 12))
    left = [row - np.linalg.lstsq(rows[:k].T, row)[0] @ rows[:k] for k, row in enumerate(rows)]
    np.testing.assert_allclose(jax.jit(unmixing)(rows @ rows.T) @ rows, left, atol=1e-9)


@pytest.mark.parametrize("axes", [(0, 0), (0, None), (None, 0), (None, None)])
def test_work_that_may_be_skipped_reaches_just_the_members_that_need_it(axes):
    """Within two maps, the condition may vary along either, both or neither."""
    everywhere = np.array([[True, False], [False, False]])
    outer, inner = (slice(None) if axis == 0 else 0 for axis in axes)
    conditions = everywhere[outer, inner]
    doubled = jax.vmap(jax.vmap(lambda due, x: when(due, lambda x: 2 * x, x), (axes[1], 0)), (axes[0], 0))
    wanted = np.broadcast_to(np.reshape(conditions, [1 if axis is None else 2 for axis in axes]), (2, 2))
    np.testing.assert_array_equal(doubled(conditions, np.ones((2, 2))), 1 + wanted)
