import ast
import subprocess
import sys
from pathlib import Path

import pacjax as pj

SOURCE = Path(pj.__file__).parent
LAYERS = ["markets", "inference", "pricing", "simulation", "sweeps", "sales", "report"]


def test_every_public_name_loads():
    assert all(getattr(pj, name).__doc__ for name in pj.__all__)


def test_a_layer_imports_only_those_before_it():
    for rank, layer in enumerate(LAYERS):
        for path in (SOURCE / layer).rglob("*.py"):
            nodes = ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            modules = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
            later = [m for m in modules if m.removeprefix("pacjax.").split(".")[0] in [*LAYERS[rank + 1 :], "cli"]]
            assert not later, path


def test_importing_loads_no_heavy_library_and_changes_no_setting():
    script = """
import sys
import pacjax.cli
assert "jax" not in sys.modules
import jax
before = dict(jax.config.values)
pacjax.simulate, pacjax.sample_posterior, pacjax.policies, pacjax.load_market
assert not {"pandas", "xarray", "matplotlib", "dask"} & set(sys.modules)
assert dict(jax.config.values) == before
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
