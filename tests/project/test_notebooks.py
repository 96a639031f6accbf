"""Every notebook runs at a small size, and running any cell again compiles nothing."""

import ast
import os
import shutil

import nbformat
import pytest
from nbclient import NotebookClient

import pacjax as pj
from tests.support.paths import ROOT

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
SMALL = "N_PRODUCTS, HORIZON, N_SEEDS, N_DRAWS = 4, 60, 2, 200"
# JAX reports this event for a program that it finds in its cache on disk, too.
LISTEN = """
import jax.monitoring
jax.monitoring.clear_event_listeners()
_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, duration, **details: event.endswith("backend_compile_duration") and _compiled.append(details)
)
"""
# tests/bench/test_installation.py runs the same programs. Those of all notebooks together may pass the limit for one.
BRIEF_CHECK = """
import gc
from pacjax.bench import installation
from pacjax.simulation import blocks
installation.HORIZON, installation.default_block_size = 20, lambda *_: 8
blocks._programs.clear()
gc.set_threshold(200_000)
"""

pytestmark = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def code_cells(path):
    return [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]


@pytest.fixture(scope="module")
def execute(tmp_path_factory):
    """Runs a cell and gives its outputs. One kernel serves all notebooks, which so share their imports and programs."""
    folder, notebook = tmp_path_factory.mktemp("notebooks"), nbformat.v4.new_notebook()
    shutil.copytree(ROOT / "examples", folder / "examples")
    (folder / "notebooks").mkdir()
    client = NotebookClient(notebook, timeout=400, resources={"metadata": {"path": folder / "notebooks"}})

    def execute(source):
        notebook.cells.append(nbformat.v4.new_code_cell(source))
        return client.execute_cell(notebook.cells[-1], len(notebook.cells) - 1).outputs

    variables = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    with client.setup_kernel(env=variables | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "True"}):
        yield execute


def test_it_runs_and_no_cell_compiles_twice(path, execute):
    sources = [BRIEF_CHECK, "%reset -f", LISTEN]
    for cell in code_cells(path):
        sources += [cell.source, "_before = len(_compiled)", cell.source]
        sources += ["assert not _compiled[_before:], _compiled[_before:]"]
        sources += [SMALL] * ("parameters" in cell.metadata.get("tags", ()))
    for source in sources:
        execute(source)
    assert int(execute("len(_compiled)")[0].data["text/plain"]) > 0


def test_it_is_stored_with_its_figures_and_without_warnings(path):
    cells = code_cells(path)
    outputs = [output for cell in cells for output in cell.outputs]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not [output for output in outputs if output.output_type == "error" or output.get("name") == "stderr"]


def test_it_uses_public_names_alone(path):
    for node in ast.walk(ast.parse("\n".join(cell.source for cell in code_cells(path)))):
        if isinstance(node, ast.Import | ast.ImportFrom) and "pacjax" in ast.unparse(node):
            assert ast.unparse(node) == "import pacjax as pj"
        elif isinstance(node, ast.Attribute):
            assert not node.attr.startswith("_")
            if ast.unparse(node.value) == "pj":
                assert node.attr in pj.__all__
