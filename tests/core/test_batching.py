"""However the seeds of a block are laid out, they compute the same."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import pacjax as pj
from pacjax import policies, priors, samplers
from pacjax.core import batch_last
from pacjax.core.compilation import compiled_for_speed
from pacjax.core.numerics import least_in_batch, when
from pacjax.core.random import fast_key
from pacjax.simulation import blocks
from pacjax.simulation.batching import Batching

pytestmark = pytest.mark.skipif(jax.__version_info__ < (0, 10, 2), reason="an older JAX gets seeds first alone")

REPLAYS = pytest.mark.parametrize("replay", [Batching.SEEDS_LAST, Batching.ONE_AT_A_TIME], ids=lambda x: x.name)
SHARED = np.arange(9.0, dtype="float32").reshape(3, 3)


@jax.jit
def _diag(matrix):
    """A user's function that shares the name of JAX's own."""
    return matrix.sum(axis=1)


def arrays(matrix, key):
    vector, index = matrix[1], jnp.argmax(matrix[0])
    return [
        jnp.where(matrix > 0, vector[None], 2.0) ** 2,
        jnp.clip(vector, -0.5, matrix[0, 0] ** 2),
        (jnp.diag(matrix), jnp.diag(matrix, 1), jnp.diag(vector), jnp.diag(matrix[:2]), jnp.diag(matrix > 0)),
        (matrix.T[::-1], matrix.reshape(-1)[1::2], jnp.pad(vector, 1), jnp.cumsum(matrix, 1), jnp.sort(vector)),
        (jnp.concatenate([matrix, SHARED], axis=1), jnp.stack([vector, SHARED[0]], axis=-1), *matrix),
        (matrix[index], jnp.asarray(SHARED)[index], matrix[:, np.array([2, 0])], vector.at[index].add(1.0)),
        (jax.random.normal(jax.random.split(key)[1], (2, 3)), jax.random.key_data(jax.random.fold_in(key, index))),
        (jnp.asarray(SHARED).sum(), _diag(matrix)),
    ]


def products(matrix, key):
    cube, long = matrix[:, :, None] * matrix[None, :, :2], jnp.tile(matrix[0], 30)
    wide = jnp.tile(matrix, 30) / 30
    return [
        (matrix @ matrix[0], matrix[0] @ SHARED, SHARED @ matrix, matrix[0] @ matrix[1], long @ long),
        (
            wide @ long,
            jnp.inner(wide, wide[:2]),
            wide.T @ matrix,
            matrix[0] @ wide,
            jnp.tensordot(cube, matrix, (1, 0)),
        ),
        (jnp.einsum("bij,bik->bjk", cube, cube[..., :1]), jnp.einsum("ijk,ji->k", cube, matrix)),
        (matrix[:, :0] @ matrix[:0], (matrix > 0) @ (matrix > 0), (matrix > 0).astype(int) @ jnp.arange(3)),
        (jnp.linalg.inv(matrix @ matrix.T + jnp.eye(3)), jax.grad(lambda x: jnp.sum(jax.nn.relu(x) @ x))(matrix)),
    ]


def loops(matrix, key):
    def shift(carry, row):
        # The batch reaches the last of these only in the third turn.
        first, second, third, count = carry
        return (first + row, first, second, count + 1), (third * row, count)

    zeros, turns = jnp.zeros(3), jnp.sum(matrix > 0)
    return [
        lax.scan(shift, (zeros, zeros, zeros, 0), matrix, reverse=True),
        lax.fori_loop(0, 3, lambda i, x: lax.dynamic_update_index_in_dim(x, matrix[i] * x[0], i, 0), SHARED),
        lax.while_loop(lambda x: x[0] < 3, lambda x: (x[0] + 1, x[1] * matrix[0, 0] + x[1]), (0, 1.0)),
        lax.fori_loop(0, turns, lambda i, x: x + i * matrix[0], zeros),
        lax.cond(matrix[0, 0] > 0, lambda: matrix[1], lambda: zeros),
        [lax.switch(jnp.asarray(i), [lambda: matrix[1], lambda: zeros]) for i in (0, 1)],
        [when(condition, lambda x: x + matrix[2], zeros) for condition in (turns > 4, turns > 9, turns >= 0)],
        lax.platform_dependent(matrix, cpu=jnp.sin, default=jnp.cos),
    ]


def keys(matrix, key):
    key, index = fast_key(key), jnp.argmax(matrix[0])
    rows = jax.random.split(key, 3)
    derived = [
        *(jax.random.split(key, shape) for shape in (0, 1, 2, 9, (2, 3))),
        *(jax.random.fold_in(key, number) for number in (0, 2**31 - 1, index)),
        jax.vmap(jax.random.split)(rows),
        jax.vmap(jax.random.fold_in, (0, None))(rows, 7),
        jax.vmap(jax.random.fold_in)(rows, jnp.arange(3)),
        jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(3)),
        lax.fori_loop(0, 3, lambda number, key: jax.random.fold_in(key, number), key),
    ]
    # In halves, since the comparison allows for rounding.
    return [jnp.divmod(jax.random.key_data(each), 2**16) for each in derived]


def repeats(matrix, key):
    """Operations that differ only in a constant, a type or a setting are no repeats."""
    row = matrix[0]
    return [
        (jnp.sin(row), jnp.sin(row), jnp.sin(row) + jnp.sin(row), row, row),
        (1 / (0.0 * row), 1 / (-0.0 * row), row + 1, row + 1.001, row**2, row**3),
        (row.astype(int), row.astype("int8"), (row > 0) * 1, (row > 0) * 1.0, matrix.sum(0), matrix.sum(1)),
        (jnp.linalg.slogdet(matrix)[0], jnp.linalg.slogdet(matrix)[1], lax.top_k(row, 2)[1], lax.top_k(row, 2)[0]),
    ]


@REPLAYS
@pytest.mark.parametrize("function", [arrays, products, loops, keys, repeats])
def test_a_replay_equals_vmap(function, replay):
    ours = compiled_for_speed(lambda batch: replay.map(lambda member: function(*member), batch))
    theirs = jax.jit(jax.vmap(function))

    # A batch of 3 is as long as the other axes, so that a misplaced one would raise no error.
    @settings(max_examples=10)
    @given(st.integers(0, 2**16))
    def agree(seed):
        matrices = np.random.default_rng(seed).normal(size=(3, 3, 3)).astype("float32")
        batch = matrices, jax.random.split(jax.random.key(seed), 3)
        results = replay.seeds_first(ours(replay.arranged(batch)))
        for found, expected in zip(jax.tree.leaves(results), jax.tree.leaves(theirs(*batch)), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-5, strict=True)

    agree()


def test_the_least_of_a_batch_steers_one_loop_for_all():
    seen = []

    def count(turns):
        return lax.fori_loop(
            0, least_in_batch(turns), lambda i, x: (jax.debug.callback(seen.append, i), x + 1)[1], turns
        )

    assert compiled_for_speed(batch_last.vmap_last(count))(np.array([4, 2, 3])).tolist() == [6, 4, 5]
    jax.effects_barrier()
    assert sorted(map(int, seen)) == [0, 1]


def test_a_replay_does_not_look_into_what_is_left_to_vmap():
    def member(matrix):
        return batch_last.left_to_vmap(lambda: matrix @ matrix)

    batch = np.arange(18, dtype="float32").reshape(3, 3, 2)
    assert "dot_general" in str(jax.make_jaxpr(batch_last.vmap_last(member))(batch))
    assert "dot_general" not in str(jax.make_jaxpr(batch_last.vmap_last(lambda matrix: matrix @ matrix))(batch))
    np.testing.assert_array_equal(batch_last.vmap_last(member)(batch), np.einsum("ijs,jks->iks", batch, batch))


def test_a_replay_drops_repeated_and_unused_work_but_no_effect():
    def member(vector):
        jnp.cos(vector)
        for _ in range(2):
            jax.debug.callback(lambda: None)
        return jnp.exp(jnp.sin(vector)) + jnp.exp(jnp.sin(vector))

    names = [step.primitive.name for step in jax.make_jaxpr(batch_last.vmap_last(member))(np.ones((3, 2))).eqns]
    assert [names.count(name) for name in ("cos", "sin", "exp", "debug_callback")] == [0, 1, 1, 2]


def test_a_diagonal_is_sliced_and_not_gathered():
    assert "gather" not in str(jax.make_jaxpr(batch_last.vmap_last(jnp.diag))(np.ones((3, 3, 2), "float32")))


class Impatient(pj.Market):
    """A user's market, with a derivative through a diagonal, and a loop that depends on the data."""

    def demand(self, key, price):
        gradient = jax.grad(lambda price: jnp.sum(jnp.diag(jnp.outer(price, price)) ** 2))(price)
        shock = lax.while_loop(
            lambda x: jnp.abs(x).sum() > 1, lambda x: 0.9 * x, gradient * jax.random.normal(key, (3,))
        )
        return self.expected_demand(price) + shock


def impatient(key):
    return Impatient(-jnp.eye(3), 2 + jax.random.uniform(key, (3,)))


def seasonal():
    level, promotions = pj.Change(season=13, amplitude=0.4), pj.Change(jump_to=[0, 1], jump_chance=1)
    return pj.ChangingMarket(pj.generators.L0(3), level, pj.Change(drift=0.02), context=[promotions], effect=[0.5])


@REPLAYS
@pytest.mark.parametrize(
    ("make", "known", "market", "hold"),
    [
        (lambda: policies.PacOFU(priors.L0(), samplers.Gibbs()), False, pj.generators.L0(3), 0.2),
        (policies.MCILS, True, impatient, 0.2),
        (lambda: policies.Greedy(model=pj.models.Linear("auto", 13)), False, seasonal(), 0),
    ],
    ids=["PacOFU", "MCILS in a user's market", "a model in a changing market"],
)
def test_a_simulation_does_not_depend_on_the_layout(x64, monkeypatch, make, known, market, hold, replay):
    def play():
        options = {"hold": hold, "known_baseline": known, "block_size": 3, "record_prices": True, "checkpoints": 12}
        return pj.simulate(jax.random.key(0), market, make(), 40, 3, keep_state=True, **options)

    expected = play()
    monkeypatch.setattr(Batching, "suited_to", lambda *_: replay)
    blocks._programs.clear()
    found = play()
    assert found.layout != expected.layout == "seeds first"
    assert found.ok.all()
    np.testing.assert_allclose(found.prices, expected.prices, atol=1e-6)
    np.testing.assert_allclose(found.regret, expected.regret, rtol=1e-6)
    np.testing.assert_allclose(found.state.statistics.cross.value, expected.state.statistics.cross.value, atol=1e-4)


@pytest.mark.parametrize(
    ("platform", "n_products", "block_size", "expected"),
    [
        ("cpu", 20, 16, Batching.SEEDS_FIRST),
        ("cpu", 20, 32, Batching.SEEDS_LAST),
        ("cpu", 5, 32, Batching.SEEDS_FIRST),
        ("cpu", 5, 512, Batching.SEEDS_LAST),
        ("cpu", 1, 64, Batching.SEEDS_LAST),
        ("cpu", 40, 1, Batching.SEEDS_FIRST),
        ("cpu", 41, 1, Batching.ONE_AT_A_TIME),
        ("cpu", 100, 2, Batching.ONE_AT_A_TIME),
        ("cpu", 300, 1, Batching.ONE_AT_A_TIME),
        ("cpu", 1000, 1, Batching.IN_PLACE),
        ("gpu", 20, 1024, Batching.SEEDS_FIRST),
    ],
)
def test_the_layout_suits_the_block(platform, n_products, block_size, expected):
    assert Batching.suited_to(platform, n_products, block_size) is expected


def test_an_untried_version_of_jax_gets_plain_vmap(monkeypatch):
    monkeypatch.setattr(jax, "__version_info__", (1, 0, 0))
    assert Batching.suited_to("cpu", 20, 64) is Batching.SEEDS_FIRST
