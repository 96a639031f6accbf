"""The benchmarks run, at a tiny size, and count what they say. Nothing here asserts a speed."""

import importlib
import json
import os
import pkgutil
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import benchmarks
import pacjax as pj
from benchmarks import (
    changing,
    curved,
    growth,
    hlo,
    hold,
    information,
    large,
    layout,
    limits,
    mixing,
    numba_loop,
    numba_slots,
    regret,
    speed,
    stock_nuts,
    till_lines,
    waits,
)
from benchmarks import samplers as rivals
from pacjax.bench import grids, measure, samplers
from pacjax.bench.exact import Moments
from pacjax.bench.problems import market_for
from tests.inference import test_slots
from tests.storage.test_market_file import STORED
from tests.support.command import command
from tests.support.monte_carlo import assert_mean, standard_error

TINY = "--products", "2", "--horizon", "100", "--repeats", "2"


def read(path):
    assert path.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    return json.loads(path.read_text(), parse_constant=pytest.fail)


def test_bench_samplers_takes_a_users_sampler_and_leaves_the_device_to_its_workers(tmp_path):
    (tmp_path / "mine.py").write_text("import pacjax as pj\nbarker = pj.samplers.Blackjax('barker', step_size=0.9)")
    script = """
import os
import sys
import jax
from pacjax.cli import main
jax.config.update("jax_platforms", "absent")  # Starting this backend would raise.
before = dict(os.environ)
try:
    main(sys.argv[1:])
finally:
    assert os.environ.get("JAX_PLATFORMS") == before.get("JAX_PLATFORMS")
"""
    options = "--prior", "l0", "--sampler", "hmc, mine:barker", "--chains", "8", "--out", tmp_path, *TINY
    ended = subprocess.run(
        [sys.executable, "-c", script, "bench", "samplers", *options], capture_output=True, text=True, cwd=tmp_path
    )
    assert ended.returncode == 0, ended.stderr
    assert "Least ESS/s" in ended.stdout
    content = read(tmp_path / "samplers.json")
    assert (content["format"], content["cases"], content["machine"]["platform"]) == (1, 2, "cpu")
    for row, gradients in zip(content["rows"], (5, 2), strict=True):
        assert (row["draws"], len(row["seconds"])) == (8 * 2 * 200, 2)
        assert row["draws_per_second"]["low"] == pytest.approx(8 * 200 / max(row["seconds"]))
        assert row["gradients_per_second"]["high"] == pytest.approx(gradients * row["draws_per_second"]["high"])
        assert set(row["ess"]) == {"entries", "squares", "support", "support_size"}
        assert row["mean_error"] < 4.5 / row["ess"]["entries"] ** 0.5


def test_bench_simulate_reports_what_simulate_gives(tmp_path, capsys):
    options = "--sampler", "gibbs", "--seeds", "3", "--block-size", "2", "--hold", "auto", "--out", tmp_path
    code, output, _ = command(capsys, "bench", "simulate", *options, *TINY)
    (row,) = read(tmp_path / "simulate.json")["rows"]
    assert (code, row["block_size"], row["hold"], row["seeds_failed"]) == (0, 2, "auto", 0)
    assert "Seed-periods/s" in output
    assert row["seed_periods_per_second"]["high"] == pytest.approx(3 * 100 / min(row["seconds"]))
    assert row["regret_mean"] > 0


def test_a_case_that_is_killed_or_interrupted_loses_no_other(tmp_path, capsys, monkeypatch):
    def in_process(function, case, *settings):
        if case["n_products"] == 4:
            raise KeyboardInterrupt
        return measure.in_fresh_process(os._exit, 1)

    monkeypatch.setattr(grids, "in_fresh_process", in_process)
    for sizes, expected in ("2,3", 3), ("2,3,4", 130):
        assert command(capsys, "bench", "simulate", "--products", sizes, "--seeds", 1, "--out", tmp_path)[0] == expected
        assert ["killed" in row["failure"] for row in read(tmp_path / "simulate.json")["rows"]] == [True, True]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("samplers --prior shrink", "Did you mean 'shrinkage'"),
        ("samplers --chains 4,x", "--chains must be whole numbers"),
        ("samplers --draws 3", "--draws must be at least 8"),
        ("simulate --seeds 1,000", "--seeds must be whole numbers"),
        ("simulate --products 500000", "--products is 500,000, and the limit"),
        ("simulate --hold 0,5", "hold must be below 1"),
        ("simulate --repeats 0", "--repeats must be at least 1"),
        (f"simulate --out {__file__}", "is a file"),
    ],
)
def test_bad_options_are_refused_at_once(capsys, arguments, message):
    code, _, errors = command(capsys, "bench", *arguments.split(maxsplit=2))
    assert code == 2
    assert message in errors


def test_the_least_ess_sees_squares_and_the_support():
    rng = np.random.default_rng(0)
    independent = rng.normal(size=(4, 2000, 2, 2)).astype("float32")
    # Each size, or each support, lasts for 20 draws.
    lasting = np.repeat(independent[:, :100], 20, axis=1)
    exact = Moments(np.full((2, 2), 0.5), np.full((2, 2), 4.0))
    for theta, support, slow in [
        (independent, None, set()),
        (lasting * np.sign(independent), None, {"squares"}),
        (independent, lasting > 0, {"support", "support_size"}),
    ]:
        result = samplers.assess([samplers.Stretch(theta, np.ones((4, 2000)), support)], [2.0], exact)
        assert {name for name, ess in result["ess"].items() if ess < 8000 / 10} == slow
        assert result["ess_per_second"]["median"] == pytest.approx(min(result["ess"].values()) / 2)
        assert [result["mean_error"], result["spread_error"]] == pytest.approx([0.25, 0.5], abs=4.5 / 2 / 400**0.5)


@pytest.mark.parametrize("held", [0.0, 0.05])
@pytest.mark.optimised
def test_the_numba_loop_has_the_same_regret(held):
    policy, horizon = pj.policies.PacOFU(pj.priors.L0(), pj.samplers.Gibbs()), 150
    market = market_for(policy.prior, 5)
    ours = np.asarray(pj.simulate(jax.random.key(0), market, policy, horizon, 1024, hold=held).regret[:, -1])
    assert_mean(
        numba_loop.regrets(numba_loop.Problem.of(market), horizon, held, 120), ours.mean(), standard_error(ours)
    )


def test_the_numba_slots_have_the_exact_posterior():
    prices, responses = test_slots.small_history(0.3, 0, 40)
    sums, rng = (prices.T @ prices / 0.25, prices.T @ responses / 0.25), np.random.default_rng(0)
    prior = np.outer([-1, 1 / test_slots.OWN_VARIANCE, test_slots.SLAB], np.ones(9))
    draw, estimate, cycles = np.zeros((9, 9)), np.zeros((9, 9)), []
    for _ in range(64 * 100):
        numba_slots.cycle(draw, sums, prior, 1.0, estimate, rng)
        cycles.append([estimate.T.copy(), np.eye(9) + (draw.T != 0)])
    batches, (mean, _, chance) = (
        np.reshape(cycles, (64, 100, 2, 9, 9)).mean(axis=1),
        test_slots.enumerated(prices, responses, 1.0),
    )
    assert_mean(batches[:, 0], mean)
    assert_mean(batches[:, 1], chance, 1e-4)


def test_the_steps_of_a_compiled_program_are_counted():
    def program(matrix, turns):
        def plain(_, vector):
            return jax.lax.fori_loop(0, 7, lambda _, vector: matrix @ vector, vector)

        def run(vector):
            with jax.named_scope("plain_steps"):
                vector = jax.lax.fori_loop(0, turns, plain, vector)
            with jax.named_scope("refresh"):
                return jax.lax.cond(vector[0] > 0, lambda: plain(0, plain(0, vector)), lambda: vector)

        return jax.lax.while_loop(lambda vector: vector[1] > 0, run, matrix[0])

    plain, refresh = hlo.step_costs(jax.jit(program).lower(jnp.ones((100, 100)), 3).compile().as_text())
    assert (plain.waits, refresh.waits) == (1, 1)
    # Beside each product there is a counter, and perhaps a copy.
    assert 7 <= plain.operations < 5 * 7
    assert [plain.bytes, refresh.bytes] == pytest.approx([7 * 4 * 100**2, 14 * 4 * 100**2], rel=0.1)


@pytest.mark.parametrize(("library", "raw", "centred"), [("blackjax", False, True), ("NumPyro", True, False)])
@pytest.mark.optimised
def test_stock_nuts_samples_the_same_posterior(library, raw, centred):
    problem, exact = samplers.prepare("shrinkage", 3, 400)
    target = stock_nuts.Target(problem, raw=raw, centred=centred)
    sampler = rivals.LIBRARIES[library](target, 200)
    gaps = np.asarray(stock_nuts.StockChains(target, sampler, stock_nuts.tune(sampler, 40), 100)().theta) - exact.mean
    assert_mean(gaps.mean(axis=1), 0.0)
    assert_mean((gaps**2).mean(axis=1), exact.variance)


def test_the_regret_scripts_run_on_a_market_file(capsys):
    options = [str(STORED), "--horizon", "50", "--seeds", "2", "--hold", "auto", "--over-fixed"]
    information.main(options)
    regret.main([*options, "--policy", "greedy", "--unknown-baseline", "--units", "packs"])
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert [line[0] for line in lines] == ["value-of-information", "oracle", "greedy"]
    assert all(float(line[3]) > 0 for line in lines)


def test_operations_and_random_numbers_are_counted():
    def program(key, matrix):
        chained = jax.lax.fori_loop(0, 7, lambda _, vector: matrix @ vector + 1, matrix[0])
        return jax.lax.cond(chained[0] > 0, lambda: jax.random.bits(key, (40,)), lambda: jnp.zeros(40, "uint32"))

    jaxpr = jax.make_jaxpr(program)(jax.random.key(0), jnp.ones((5, 5))).jaxpr
    assert limits.count(jaxpr, 0.25) == {"flops": 7 * (2 * 25 + 5), "numbers": 10}


@pytest.mark.parametrize(
    ("script", "options", "last_row"),
    [
        (speed, "--seeds 2 --large-products 3 --large-seeds 2", "| 3 | 2 | 0 |"),
        (large, "", "Peak memory"),
        (layout, "--seeds 2 --large-products 2 --large-seeds 4", "| 2 | 4 | seeds first |"),
        (rivals, "--draws 10 --warmup 20", "| pacjax nuts"),
        (growth, "--periods 2 --sizes 2", "Exponents in N"),
        (hold, "--seeds 2 --regret-seeds 2 --longest 100000", "T = 100,000 takes"),
        (limits, "--seeds 2 --matrix 16", "| hmc"),
    ],
    ids=["speed", "large", "layout", "samplers", "growth", "hold", "limits"],
)
def test_the_scripts_run(capsys, script, options, last_row):
    script.main([*TINY, "--repeats", "1", *options.split()])
    assert capsys.readouterr().out.strip().splitlines()[-1].startswith(last_row)


@pytest.mark.parametrize("name", [module.name for module in pkgutil.iter_modules(benchmarks.__path__)])
def test_every_script_finds_what_it_imports_and_says_what_it_does(name):
    assert importlib.import_module(f"benchmarks.{name}").__doc__


def test_the_scripts_for_curved_markets_and_large_files_run(capsys):
    curved.main(["--products", "2", "--seeds", "2", "--horizons", "5", "--policies", "Greedy()"])
    assert capsys.readouterr().out.strip().splitlines()[-1].startswith("| Curved | `Greedy()` |")
    with warnings.catch_warnings(action="ignore", category=pj.HealthWarning):
        assert pj.read_sales(till_lines.invoice_lines(5000, 30).to_pandas(), top=3).prices.shape == (104, 3)


def test_the_script_for_changing_markets_runs(capsys):
    options = "--products 5 --seeds 2 --horizon 5 --policies RidgeOFU --models None --scenarios Season"
    changing.main(options.split())
    assert capsys.readouterr().out.strip().splitlines()[-1].startswith("| `RidgeOFU` | `None` |")


def test_two_checkouts_sample_the_same_histories(capsys):
    options = "--priors l0 --products 3 --horizon 20 --draws 250 --histories 2"
    mixing.main([str(waits.HERE), *options.split()])
    name, *_, rhat, other_rhat = capsys.readouterr().out.strip().splitlines()[-1].strip("| ").split(" | ")
    assert (name, rhat) == ("`L0`", other_rhat)
    assert 0.99 < float(rhat) < 1.1


def test_a_wait_is_timed_in_a_new_process_whose_cache_only_its_own_runs_have_filled(capsys, monkeypatch):
    count = "import os; folder = os.environ['XDG_CACHE_HOME']; n = len(os.listdir(folder)) + 1; "
    count += "os.mkdir(f'{folder}/{n}'); print(n, 10 * n)"
    monkeypatch.setattr(waits, "WORK", {"cold": (["-c", count], 1), "warm": (["-c", count], 3)})
    waits.main([str(waits.HERE)])
    rows = [line.split("|")[2:-1] for line in capsys.readouterr().out.strip().splitlines()[2:]]
    assert [[float(cell.split()[0]) for cell in row] for row in rows] == [[1, 10, 1, 1], [3, 30, 3, 1]]
