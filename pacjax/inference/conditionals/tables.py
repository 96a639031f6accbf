"""Tables with a row for each of some products, and what is done to one entry in every row at once."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from pacjax.core.numerics import running_sums
from pacjax.core.platforms import by_platform, set_apart

# One index for each row, and a row of numbers for each.
Rows = Int[Array, " rows"]
Table = Float[Array, "rows products"]

# JAX indexes with 32 signed bits.
_MOST_PLACES = 2**31 - 1
# The terms from x to x⁵ of the polynomial that is nearest to 2ˣ from 0 to 1. Its relative error is 8.3 × 10⁻⁸.
_POWER_SERIES = (0.6931513119, 0.2401644497, 0.0557999146, 0.0090170285, 0.0018671308)


def taken_from(array: Array, indices: Array) -> Array:
    """`array[indices]` without the operations that check them. None may be negative or too large."""
    return array.at[indices.astype("uint32")].get(mode="promise_in_bounds")


def rows_of(array: Array, rows: Rows) -> Array:
    """`array[rows]`. If the rows are all of them, they must be in order."""
    return array if len(rows) == len(array) else taken_from(array, rows)


def _at(table: Array, columns: Array, rows: Array | None = None) -> Any:
    """The `.at` of these places, by default in each row in turn. One index is quicker than two, while it fits."""
    rows = jnp.broadcast_to(jnp.arange(len(table)), columns.shape) if rows is None else rows
    rows, columns = rows.astype("uint32"), columns.astype("uint32")
    return table.ravel().at[rows * table.shape[1] + columns] if table.size <= _MOST_PLACES else table.at[rows, columns]


def entries(table: Array, columns: Int[Array, "... rows"], rows: Array | None = None) -> Array:
    """From each row, or from these `rows`, the entries in its `columns`. Rows come last, to fill a CPU's vectors."""
    return _at(table, columns, rows).get(mode="promise_in_bounds")


def with_entries(table: Array, columns: Rows, values: Array | int) -> Array:
    """With one entry of each row replaced."""
    changed = _at(table, columns).set(jnp.asarray(values, table.dtype), mode="promise_in_bounds", unique_indices=True)
    return changed.reshape(table.shape)


def added_to_entries(table: Table, columns: Int[Array, "... rows"], values: Array) -> Table:
    return _at(table, columns).add(values, mode="promise_in_bounds").reshape(table.shape)


def largest_or_zero(values: Table) -> Array:
    """In each row. Floats above 0 are in the order of their bits, and a CPU compares integers ten times as fast."""
    bits = jax.lax.bitcast_convert_type(values, f"int{8 * values.dtype.itemsize}")
    return jax.lax.bitcast_convert_type(jnp.max(bits, axis=1, initial=0), values.dtype)


def powers_of_two(exponents: Table) -> Table:
    """For exponents up to 0. In float32 on a CPU, this saves a quarter of the time that a slot's weights take."""

    def from_bits(exponents: Table) -> Table:
        # Float32 stores its exponent plus 127, above 23 other bits. So −127 gives exactly 0.
        exponents = jnp.where(exponents < -127, -127.0, exponents)
        whole = jnp.floor(exponents)
        bits = jax.lax.bitcast_convert_type(whole + (2**23 + 127), "int32") << 23
        x, (a, b, c, d, e) = exponents - whole, _POWER_SERIES
        # In Estrin's order, few of the operations wait for each other.
        series = (1 + a * x + x**2 * (b + c * x)) + (x**2) ** 2 * (d + e * x)
        return jax.lax.bitcast_convert_type(bits, "float32") * series

    return by_platform(exponents, cpu=from_bits if exponents.dtype == jnp.float32 else jnp.exp2, default=jnp.exp2)


def choose(weights: Table, uniforms: Array, other: Array, otherwise: Rows) -> tuple[Rows, Array]:
    """For each row, a column by its weight, or `otherwise` by the weight `other`. Also gives the total weight.

    A row is folded into about √N lanes. `uniforms[0]` chooses a lane, and `uniforms[1]` a column within it.
    """
    n_rows, n_columns = weights.shape
    fewest = 4 * math.ceil(math.sqrt(n_columns) / 4)
    n_lanes = min(range(fewest, 2 * fewest, 4), key=lambda count: -n_columns % count)
    # Merged with the padding, the weights would be worked out one by one.
    padded = jnp.pad(set_apart(weights), [(0, 0), (0, -n_columns % n_lanes)])
    lanes = jnp.sum(padded.reshape(n_rows, -1, n_lanes), axis=1)
    # A product with a transpose merged into it takes eight times as long.
    totals = other[None] + running_sums(set_apart(set_apart(lanes).T), axis=0)
    point = uniforms[0] * totals[-1]
    lane = jnp.sum(totals < point[None], axis=0)
    inner = running_sums(entries(padded, lane[None] + jnp.arange(0, padded.shape[1], n_lanes)[:, None]), axis=0)
    within = jnp.sum(inner < (uniforms[1] * inner[-1])[None], axis=0)
    return jnp.where(point > other, within * n_lanes + lane, otherwise), totals[-1]
