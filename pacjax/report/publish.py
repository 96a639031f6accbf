"""Write a sweep's summary, dataset, figures and HTML page."""

import base64
import importlib.resources
import io
import json
import warnings
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from pacjax._files import atomic_path
from pacjax.report import plots, tables
from pacjax.sweeps.summary import cell_results, scaling_table, summarise

# Journals ask for embedded TrueType, not Type 3. In SVG, text stays text.
_OUTPUT_STYLE: Any = {"pdf.fonttype": 42, "svg.fonttype": "none", "svg.hashsalt": "pacjax", "text.usetex": False}


def publish(results: xr.Dataset, folder: Path) -> None:
    summary, cells = summarise(results), list(cell_results(results))
    _write(folder / "summary.csv", summary.map(_inert).to_csv(index=False, lineterminator="\n").encode())
    # Built in memory, because HDF5 does not recover from a full disk.
    _write(folder / "results.nc", results.to_netcdf(engine="h5netcdf"))
    with matplotlib.rc_context(_OUTPUT_STYLE), warnings.catch_warnings():
        # The page shows such a label in the browser's own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figures = {
            "regret": plots.regret_figure(cells, logarithmic=False),
            "regret-loglog": plots.regret_figure(cells, logarithmic=True),
            "scaling": plots.scaling_figure(cells),
        }
        images = {name: _save(figure, folder / name) for name, figure in figures.items() if figure is not None}
    _write(folder / "report.html", _page(results, summary, images).encode())


def _write(path: Path, content: Any) -> None:
    with atomic_path(path) as temporary:
        temporary.write_bytes(content)


def _inert(value: Any) -> Any:
    """Keep a spreadsheet from running a label as a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def _save(figure: Figure, stem: Path) -> str:
    """Write PNG and PDF, and return an SVG data URL."""
    rendered = {}
    for kind in "png", "pdf", "svg":
        rendered[kind] = io.BytesIO()
        figure.savefig(rendered[kind], format=kind, dpi=200)
        figure.set_layout_engine("none")
    for kind in "png", "pdf":
        _write(stem.with_suffix(f".{kind}"), rendered[kind].getvalue())
    return "data:image/svg+xml;base64," + base64.b64encode(rendered["svg"].getvalue()).decode()


def _page(results: xr.Dataset, summary: pd.DataFrame, images: dict[str, str]) -> str:
    source = importlib.resources.files("pacjax.report").joinpath("report.html.jinja").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(source)
    return template.render(
        summary=summary,
        images=images,
        cautions=tables.cautions(summary),
        regrets=tables.regrets(summary),
        pairs=tables.pairs(summary),
        scaling=tables.scaling(scaling_table(results)) if "scaling" in images else None,
        health=tables.health(summary),
        config=json.dumps(json.loads(results.attrs["config"]), indent=2, ensure_ascii=False),
        environments=json.loads(results.attrs["environments"]),
    )
