"""Whether a device computes rightly, how fast, and in which size of block."""

import functools
import os
import shutil
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from pacjax.bench.exact import Moments, exact_moments
from pacjax.bench.measure import timed
from pacjax.bench.problems import Problem, market_for
from pacjax.bench.samplers import Chains
from pacjax.core import estimates
from pacjax.core.random import seed_key
from pacjax.inference.priors.l0 import L0
from pacjax.inference.priors.shrinkage import Shrinkage
from pacjax.markets.market import Market
from pacjax.pricing.policies.presets import PacOFU
from pacjax.simulation.hardware import Hardware, default_block_size, seed_bytes
from pacjax.simulation.run import Run
from pacjax.simulation.simulate import simulate

HORIZON = 300

# A sound device is so many standard errors out less than once in a thousand checks.
_MOST_ERRORS = 5.0
# As a share of the best revenue. float32 is ten times better, and the ten bits of a GPU's default are worse.
_ROUNDING = 1e-5
_N_CHAINS, _N_DRAWS = 64, 250
_FEW_SEEDS, _N_REFERENCE_SEEDS = 8, 64
# A larger block must be so much faster to be worth its memory, and what an interruption loses of it.
_WORTHWHILE = 1.1


class Finding(NamedTuple):
    name: str
    ok: bool
    detail: str


class Speed(NamedTuple):
    block_size: int
    compile_seconds: float
    seed_periods_per_second: float


def device_finding(hardware: Hardware) -> Finding:
    """A machine with an NVIDIA card should not compute on its CPU, unless it was told to."""
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles")
    if hardware.platform == "cpu" and not _was_chosen() and not hidden and _has_card():
        mend = 'In the pacjax checkout, run: pip install ".[cuda]". To stay on the CPU, set JAX_PLATFORMS=cpu'
        return Finding("Device", False, f"this machine has an NVIDIA card, and JAX computes on the CPU. {mend}")
    unit = "cores of the CPU" if hardware.platform == "cpu" else f"× {hardware.kind}"
    return Finding("Device", True, f"{hardware.lanes} {unit}")


def _was_chosen() -> bool:
    return jax.config.values["jax_platforms"] == "cpu" or jax.config.values["jax_default_device"] is not None


def _has_card() -> bool:
    # Images without a card may still have the driver's program.
    return shutil.which("nvidia-smi") is not None and os.path.exists("/dev/nvidiactl")


@functools.cache
def _solved_problem() -> tuple[Problem, Moments]:
    rng, ones = np.random.default_rng(0), np.ones(3)
    prices = rng.uniform(0.0, 2.0, (200, 3))
    demands = 2.0 + prices @ (rng.normal(0.0, 0.2, (3, 3)) - np.eye(3)) + rng.normal(0.0, 0.5, prices.shape)
    problem = Problem(prices, demands, 2.0 * ones, 0.5 * ones, None)
    exact = exact_moments(Shrinkage(), problem)
    assert exact is not None
    return problem, exact


def posterior_finding() -> Finding:
    """Markov chains on the device, against the posterior that NumPy finds by quadrature."""
    problem, exact = _solved_problem()
    chains = Chains("shrinkage", "gibbs", problem, _N_CHAINS, _N_DRAWS)
    chains.warm_up()
    scores = (np.asarray(chains().theta, float) - exact.mean) / np.sqrt(exact.variance)
    errors = _standard_errors(np.stack([scores, scores**2 - 1], axis=-1).mean(axis=1))
    detail = f"its means and variances are within {errors:.1f} standard errors of the exact ones"
    return Finding("Posterior", bool(errors < _MOST_ERRORS), detail)


def _standard_errors(differences: np.ndarray) -> float:
    """How far from 0 the mean over the first axis is, at most. NaN if any entry is."""
    found = estimates.mean(differences)
    return float(np.max(np.abs(found.value) / np.maximum(found.error, 1e-30)))


class Simulations:
    """`PacOFU(L0())` on one sparse market."""

    def __init__(self, n_products: int) -> None:
        self._policy = PacOFU(L0())
        # On the host, so that any device can take it.
        self._market: Market = jax.device_get(market_for(L0(), n_products))
        self.speeds: list[Speed] = []
        self._last: Run | None = None

    def _play(self, horizon: int, n_seeds: int, block_size: int) -> Run:
        market = jax.device_put(self._market)
        options = {"block_size": block_size, "record_prices": True, "progress": False}
        return simulate(seed_key(0), market, self._policy, horizon, n_seeds, checkpoints=[1], **options)  # type: ignore[arg-type]

    def block_sizes(self, hardware: Hardware) -> list[int]:
        """The largest that pacjax would choose for a long sweep, and smaller ones."""
        seller = self._market.seller()
        per_seed = seed_bytes(seller, self._policy.expected_effort(seller))
        largest = default_block_size(2**14 * hardware.lanes, per_seed, hardware)
        smaller = [min(_FEW_SEEDS, largest)] if hardware.platform == "cpu" else [largest // 64, largest // 8]
        return sorted({max(size, 1) for size in smaller} | {largest})

    def time(self, block_size: int, hardware: Hardware) -> None:
        """With a whole number of blocks for each lane."""
        width = block_size * hardware.lanes
        n_seeds = -(-_N_REFERENCE_SEEDS // width) * width
        # One program serves every horizon.
        first, second = (timed(lambda: self._play(1, n_seeds, block_size))[1] for _ in range(2))
        runs, seconds = zip(*(timed(lambda: self._play(HORIZON, n_seeds, block_size)) for _ in range(2)), strict=True)
        self.speeds.append(Speed(block_size, max(first - second, 0.0), n_seeds * HORIZON / min(seconds)))
        self._last = runs[0]

    def findings(self) -> Iterator[Finding]:
        """Of the last run that was timed."""
        if (run := self._last) is None:
            return
        failed = int(np.sum(~np.asarray(run.ok)))
        yield Finding("Seeds", not failed, f"{failed:,} of {len(run.ok):,} failed")
        yield self._arithmetic(run)
        with jax.default_device(jax.devices("cpu")[0]):
            on_cpu = self._play(HORIZON, _N_REFERENCE_SEEDS, _FEW_SEEDS)
        here, there = (np.asarray(one.regret, float)[:_N_REFERENCE_SEEDS, -1] for one in (run, on_cpu))
        # Where rounding has changed no trajectory, it is all of the difference, and need not average out.
        errors = 0.0 if np.allclose(here, there, rtol=1e-3) else _standard_errors(here - there)
        detail = f"{here.mean():.1f}, and {there.mean():.1f} on the CPU in small blocks"
        yield Finding("Regret", bool(errors < _MOST_ERRORS), f"{detail}: {errors:.1f} standard errors apart")

    def _arithmetic(self, run: Run) -> Finding:
        """The first period's regret again, in float64. An accelerator's default products of matrices would fail."""
        theta, baseline = np.asarray(self._market.theta, float), np.asarray(self._market.baseline, float)
        prices = np.asarray(run.prices, float)[:, 0]
        revenues = np.sum(prices * (baseline + prices @ theta.T), axis=1)
        best = np.asarray(run.optimal_revenue, float)
        error = np.max(np.abs(best - revenues - np.asarray(run.regret)[:, 0]) / best)
        return Finding("Arithmetic", bool(error < _ROUNDING), f"regret and NumPy's differ by {error:.0e} of revenue")


def best_speed(speeds: Sequence[Speed]) -> Speed:
    """That of the smallest block which is nearly as fast as any."""
    fastest = max(speed.seed_periods_per_second for speed in speeds)
    return min(speed for speed in speeds if speed.seed_periods_per_second * _WORTHWHILE >= fastest)
