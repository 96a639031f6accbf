"""No accelerator is needed to check that the programs lower for one."""

import equinox as eqx
import jax
import numpy as np
import pytest

import pacjax as pj
from pacjax import policies, priors, samplers
from pacjax.inference.conditionals import slots
from pacjax.simulation import blocks, programs, steps
from pacjax.simulation.episode import Experiment
from pacjax.simulation.hardware import Hardware, default_block_size, seed_bytes
from pacjax.simulation.schedule import Schedule
from pacjax.sweeps.kinds import classes
from tests.support.chains import ADAPTED, Leaning

MARKETS = pj.generators.Spectral(4)
PAIRS = [
    ("L0", "HMC"),
    ("OffDiagonal", "NUTS"),
    ("Shrinkage", "MALA"),
    ("Shrinkage", "Gibbs"),
    ("Adaptive", "HMC"),
    ("SpectralScaling", "Gibbs"),
    ("SpectralPowers", "NUTS"),
]
POLICIES = {
    f"{prior}-{sampler}": lambda p=prior, s=sampler: policies.PacOFU(getattr(priors, p)(), getattr(samplers, s)())
    for prior, sampler in PAIRS
} | {
    "own prior": lambda: policies.PacOFU(Leaning()),
    "Policy": lambda: policies.Policy(pj.estimators.Bayesian(priors.L0(), ADAPTED["ghmc"]()), pj.rules.Dithered()),
    "Thompson": lambda: policies.Thompson(priors.SpectralPowers(), diagonal_probes=2),
    "printed": lambda: policies.printed(pj.theory.OffDiagonal(2.0, smallest_entry=0.1)),
    "RidgeOFU": lambda: policies.RidgeOFU(radius=pj.radii.Guaranteed(2.0)),
    "OPOL": lambda: policies.OPOL(rank=2),
}
# Any other policy, prior or sampler that is exported, with its defaults.
POLICIES |= {
    name: kind for name, kind in classes("policy").items() if kind.__name__ not in (*POLICIES, "PacOFU", "Policy")
}
for role, paired in zip(("prior", "sampler"), zip(*PAIRS, strict=True), strict=True):
    POLICIES |= {
        name: lambda role=role, kind=kind: policies.PacOFU(**{"prior": priors.L0()} | {role: kind()})
        for name, kind in classes(role).items()
        if kind.__name__ not in (*paired, "Blackjax")
    }


def test_no_policy_is_left_out():
    tested = {type(make()).__name__ for make in POLICIES.values()}
    assert tested == set(policies.__all__) - {"AbstractPolicy", "printed"}


@pytest.mark.parametrize("name", POLICIES)
def test_a_policys_run_lowers_for_cuda_and_tpu_at_full_precision_without_the_host(name):
    """From the openings on, since those are the same for all policies."""
    experiment, stops = Experiment.of(MARKETS, POLICIES[name](), record_coverage=True), np.array([5, 10])
    openings = jax.eval_shape(lambda key: programs._open_many(MARKETS, key, np.arange(2)), jax.random.key(0))
    leaves, structure = jax.tree.flatten(openings)

    def play(*leaves):
        block = programs._start(experiment, jax.tree.unflatten(structure, leaves), stops[-1])
        return programs.advance_block(experiment, Schedule(np.float32(0), stops[-1]), block, stops)[1]

    assert_lowers(play, *leaves)


def test_a_whole_simulation_does_too():
    assert_lowers(lambda key: pj.simulate(key, MARKETS, policies.Greedy(), 10, 2).regret, jax.random.key(0))


def assert_lowers(function, *arguments):
    exported = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments)
    module = exported.mlir_module()
    assert exported.platforms == ("cuda", "tpu")
    assert not any(word in module for word in ("callback", "lapack", "stablehlo.outfeed", "stablehlo.send"))
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


@pytest.mark.parametrize(
    ("kernel", "make", "n_products", "horizon"),
    [
        # Refreshes thin out so fast that there are runs of every length.
        (steps, lambda: policies.PacOFU(priors.L0(), samplers.Gibbs(), refresh=0.1), 3, 300),
        (slots, lambda: policies.PacOFU(priors.L0(), samplers.Gibbs()), 64, 24),
    ],
    ids=["counted loops", "several slots a turn"],
)
def test_an_accelerators_form_of_a_loop_gives_the_same_prices(x64, monkeypatch, kernel, make, n_products, horizon):
    def prices(form):
        monkeypatch.setattr(kernel, "by_platform", lambda *arguments, **forms: forms[form](*arguments))
        jax.clear_caches()
        blocks._programs.clear()
        markets = pj.generators.L0(n_products)
        return pj.simulate(jax.random.key(0), markets, make(), horizon, block_size=1, record_prices=True).prices

    np.testing.assert_allclose(prices("default"), prices("cpu"), atol=1e-8)


@pytest.mark.parametrize("n_products", [5, 200, 2000])
def test_the_block_size_fits_the_device(n_products):
    seller = eqx.filter_eval_shape(lambda: pj.Seller(n_products, pj.Box(0, 1), pj.noise.Gaussian(1)))
    per_seed = seed_bytes(seller, policies.PacOFU(priors.L0()).expected_effort(seller))
    sizes = [default_block_size(10**6, per_seed, Hardware("gpu", "any", 1, size * 10**9)) for size in (8, 80)]
    assert np.all(np.array(sizes) * per_seed <= [4e9, 40e9])
    assert sizes[0] < sizes[1]


@pytest.mark.parametrize(
    ("n_seeds", "lanes", "memory", "expected"),
    [
        (1, 2, None, 1),
        (16, 2, None, 8),
        (32, 2, None, 16),
        (20, 8, None, 4),
        (1000, 2, None, 64),
        (16, 1, 80e9, 16),
        (16, 4, 80e9, 4),
        (10_000, 2, 80e9, 8192),
    ],
)
def test_the_block_size_fits_the_seeds_and_the_lanes(n_seeds, lanes, memory, expected):
    assert default_block_size(n_seeds, 100_000, Hardware("any", "any", lanes, memory)) == expected
