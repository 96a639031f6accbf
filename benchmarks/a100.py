"""Compile the period loop for an A100, on a machine that need have none, and count what a step does.

It needs Linux, and packages that pacjax does not install. With V as the version of jaxlib:

pip install jax-cuda12-plugin==V jax-cuda12-pjrt==V nvidia-cuda-nvcc-cu12
JAX_PLATFORMS=cpu python -m benchmarks.a100

Counts are not timings. Nothing is run, and XLA tunes no kernel.
"""

import argparse
import importlib
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import pacjax as pj
from benchmarks import hlo
from pacjax import policies, priors, samplers
from pacjax.simulation import programs
from pacjax.simulation.episode import Experiment
from pacjax.simulation.hardware import seed_bytes
from pacjax.simulation.schedule import Schedule

# The card's data sheet, in the fields of XLA's `GpuDeviceInfoProto`.
CARD = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 2039 * 10**9,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}

POLICIES: dict[str, Callable[[], policies.AbstractPolicy]] = {
    "PacOFU(L0, Gibbs)": lambda: policies.PacOFU(priors.L0(), samplers.Gibbs()),
    **{
        f"PacOFU({name})": lambda name=name: policies.PacOFU(getattr(priors, name)())
        for name in ("L0", "OffDiagonal", "Shrinkage", "Adaptive", "SpectralScaling", "SpectralPowers")
    },
    "Thompson(L0)": lambda: policies.Thompson(priors.L0()),
    "printed(OffDiagonal)": lambda: policies.printed(pj.theory.OffDiagonal(2.0, smallest_entry=0.1)),
    **{
        name: getattr(policies, name)
        for name in policies.__all__
        if name not in ("AbstractPolicy", "Policy", "PacOFU", "Thompson", "printed")
    },
}


def absent_card() -> jax.sharding.Sharding:
    """A device that can be compiled for, by way of a private part of JAX."""
    from jax._src import xla_bridge

    jax.devices()
    if "cuda" not in xla_bridge._topology_factories:
        raise SystemExit(f"JAX's CUDA plugin did not load.\n\n{__doc__}")
    fields = " ".join(f"{name}: {value}" for name, value in CARD.items())
    target = (
        f'gpu_device_info {{ {fields} }} platform_name: "CUDA" device_description_str: "A100" '
        "runtime_version { major: 12 minor: 9 } dnn_version_info { major: 9 minor: 8 }"
    )
    topology = xla_bridge._topology_factories["cuda"]("A100", target_config=target, topology="1x1x1")
    mesh = jax.sharding.Mesh(topology._make_compile_only_devices()[:1], ("card",))
    return jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec())


def compiled_for(card: jax.sharding.Sharding, markets: Any, policy: policies.AbstractPolicy, n_seeds: int) -> Any:
    experiment, schedule = Experiment.of(markets, policy), Schedule(jnp.zeros(()), np.asarray(4000))
    block = eqx.filter_eval_shape(
        programs.start_block, markets, experiment, jax.random.key(0), np.arange(n_seeds), schedule.horizon
    )
    arrays, rest = eqx.partition((experiment, schedule, block, np.zeros(8, np.int32)), lambda x: hasattr(x, "shape"))
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, jax.typeof(x).dtype, sharding=card), arrays)
    advance = jax.jit(lambda arrays: jax.tree.leaves(programs.advance_block(*eqx.combine(arrays, rest))))
    [assembler] = importlib.import_module("nvidia.cuda_nvcc").__path__
    return advance.lower(shapes).compile({"xla_gpu_autotune_level": 0, "xla_gpu_cuda_data_dir": assembler})


def measure(card: jax.sharding.Sharding, name: str, n_products: int, n_seeds: int) -> list[str]:
    markets, policy = pj.generators.Spectral(n_products), POLICIES[name]()
    program, seller = compiled_for(card, markets, policy, n_seeds), markets.typical_seller()
    plain, refresh = hlo.step_costs(program.as_text())
    memory = program.memory_analysis()
    used = (memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes) / n_seeds
    counts = [
        f"{value:,.0f}"
        for cost in (plain, refresh)
        for value in (cost.operations, cost.waits, cost.bytes / n_seeds / 1e3)
    ]
    return [
        name,
        str(n_products),
        *counts,
        f"{used / 1e3:,.0f}",
        f"{used / seed_bytes(seller, policy.expected_effort(seller)):.2f}",
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--policy", action="append", choices=POLICIES, help="default: all")
    parser.add_argument("--products", type=int, nargs="+", default=[20])
    parser.add_argument("--seeds", type=int, default=1024)
    options, card = parser.parse_args(arguments), absent_card()
    costs = [f"{step}: {what}" for step in ("Plain", "Refresh") for what in ("operations", "waits", "kB a seed")]
    headers = ["Policy", "N", *costs, "Memory, kB a seed", "… over the estimate"]
    rows = (measure(card, name, n, options.seeds) for n in options.products for name in options.policy or POLICIES)
    # Each row takes half a minute, so it is printed as it comes.
    for row in itertools.chain([headers, ["---"] * len(headers)], rows):
        print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
