import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import pacjax as pj

SOURCE = Path(pj.__file__).parent
# A part of the package imports only those in its own entry and before it.
PURE = [
    "_errors _batch_last _batched_values _checks _compile _display _labels _numerics _random",
    "markets noise generators",
    "inference priors samplers",
    "pricing policies radii theory",
    "simulation",
]
LAYERS = [*PURE, "_files market_file shop", "sales", "sweeps", "bench", "report", "workflows", "cli __main__"]
RANKS = {name: rank for rank, names in enumerate(LAYERS) for name in names.split()}
MODULES = [path for path in sorted(SOURCE.rglob("*.py")) if path != SOURCE / "__init__.py"]


def imports(path):
    """The dotted name of everything that the file imports, anywhere in it."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def rank_of(path):
    return RANKS[path.relative_to(SOURCE).parts[0].removesuffix(".py")]


def test_a_layer_imports_only_those_before_it():
    for path in MODULES:
        parts = [name.split(".")[1] for name in imports(path) if name.startswith("pacjax.")]
        assert not [part for part in parts if RANKS[part] > rank_of(path)], path


def test_public_names_lead_to_a_later_layer_only_to_plot():
    for path in MODULES:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "pacjax" and node.attr in pj._HOMES:
                home = pj._HOMES[node.attr].split(".")[0]
                assert RANKS[home] <= rank_of(path) or node.attr.startswith("plot_"), path


def test_the_pure_layers_touch_no_files():
    for path in (path for path in MODULES if rank_of(path) < len(PURE)):
        assert not {name.split(".")[0] for name in imports(path)} & {"pathlib", "json", "io", "subprocess"}, path
        assert not re.search(r"(?<![\w.`])(?<!def )(open|print)\(", path.read_text(encoding="utf-8")), path


def public_names():
    for name in pj.__all__:
        value = getattr(pj, name)
        yield name, value
        if inspect.ismodule(value):
            yield from ((f"{name}.{inner}", getattr(value, inner)) for inner in value.__all__)


@pytest.mark.parametrize(("name", "value"), list(public_names()), ids=lambda x: x if isinstance(x, str) else "")
def test_every_public_name_is_documented(name, value):
    assert value.__doc__
    assert inspect.ismodule(value) or re.search(rf"`{name}[`(]", (SOURCE.parent / "docs/api.md").read_text("utf-8"))


def test_importing_loads_no_heavy_library_and_changes_no_setting():
    script = """
import contextlib
import sys
import pacjax.cli
for command in [], ["run"], ["fit"], ["bench", "samplers"]:
    with contextlib.suppress(SystemExit):
        pacjax.cli.main([*command, "--help"])
assert not {"jax", "numpy"} & set(sys.modules)
import jax
before = dict(jax.config.values)
pacjax.simulate, pacjax.sample_posterior, pacjax.policies, pacjax.load_market
assert not {"pandas", "xarray", "matplotlib", "dask"} & set(sys.modules)
assert dict(jax.config.values) == before
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("Usage: pacjax") == 4


def test_first_use_of_a_name_keeps_what_the_user_has_compiled():
    script = """
import jax
import pacjax as pj
traces = []
function = jax.jit(lambda x: traces.append(x))
function(1.0)
for name in pj.__all__:
    getattr(pj, name)
function(1.0)
print(len(traces))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "1"
