"""Write a fit's market, posterior, prices and HTML page."""

import os
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import pacjax
from pacjax._errors import InputError
from pacjax._files import refuse_file
from pacjax.market_file import save_market
from pacjax.report import fit_plots, fit_tables, output
from pacjax.sales.fitting import Fit

FORMAT = 1

_WHAT_IF = """\
# Which policy would earn most on the fitted market? Run: pacjax run what-if.toml --out NEW_FOLDER
horizon = 520
seeds = 64
history = "posterior.nc"  # Every policy first learns from the sales that were fitted.

[market]
file = "market.json"
known_baseline = false  # A real shop has to learn it.

[[policy]]
kind = "fixed"
label = "last prices"
price = { value = LAST_PRICES }

[[policy]]
kind = ["pac-ofu", "thompson"]
prior = "l0"

[[policy]]
kind = ["value-of-information", "ridge-ofu", "greedy"]
"""


def check_folder(folder: Path) -> None:
    """A folder may hold an earlier fit, which is replaced. Nothing else is."""
    refuse_file(folder)
    if not _holds_a_fit(folder):
        for name in "posterior.nc", "market.json", "next_prices.csv", "backtest.csv", "report.html", "manifest.json":
            if (folder / name).exists():
                raise InputError(f"{folder} holds a {name} that is not from a fit. Use another folder.")


def _holds_a_fit(folder: Path) -> bool:
    try:
        # Given a path that the user still has open, xarray would show that file, even if it is gone.
        with (folder / "posterior.nc").open("rb") as file, xr.open_dataset(file, engine="h5netcdf") as stored:
            return bool(stored.attrs.get("inference_library") == "pacjax")
    except (OSError, ValueError):
        return False


def save_fit(fit: Fit, folder: str | os.PathLike[str]) -> None:
    """Write market.json, posterior.nc, next_prices.csv, report.html and what-if.toml, as `pacjax fit` does."""
    folder = Path(folder)
    check_folder(folder)
    folder.mkdir(parents=True, exist_ok=True)
    output.write_netcdf(folder / "posterior.nc", _inference_data(fit))
    save_market(fit.market, folder / "market.json")
    output.write_csv(folder / "next_prices.csv", fit.next_prices, float_format="%.9g")
    if fit.backtest is None:
        (folder / "backtest.csv").unlink(missing_ok=True)  # It would describe an earlier fit.
    else:
        output.write_csv(folder / "backtest.csv", fit.backtest.reset_index(), float_format="%.6g")
    _write_what_if(fit, folder / "what-if.toml")
    _write_page(fit, folder / "report.html")


def _write_what_if(fit: Fit, path: Path) -> None:
    """A file that the user has changed is theirs, and stays. The mark on the first line tells."""
    if path.exists():
        mark, _, body = path.read_bytes().partition(b"\n")
        if mark != _mark(body):
            return
    last_prices = np.clip(fit.sales.last_prices, fit.sales.prices.min(), fit.sales.prices.max()).tolist()
    body = _WHAT_IF.replace("LAST_PRICES", str(last_prices)).encode()
    output.write(path, _mark(body) + b"\n" + body)


def _mark(body: bytes) -> bytes:
    return f"# A later fit replaces this file, unless you change it. Checksum: {zlib.crc32(body):08x}".encode()


def _inference_data(fit: Fit) -> xr.DataTree:
    """ArviZ's layout."""
    data = fit.to_xarray()
    attributes = {"format": FORMAT, "inference_library": "pacjax", "inference_library_version": pacjax.__version__}
    groups = {
        "/": xr.Dataset(attrs=attributes),
        "posterior": data.drop_dims("period").assign_attrs(attributes),
        "observed_data": data[["units"]],
        "constant_data": data[["price"]],
    }
    return xr.DataTree.from_dict(groups)


def _write_page(fit: Fit, path: Path) -> None:
    prices, links = fit.sales.prices, fit_tables.likely_links(fit)
    expected = np.asarray(fit.market.baseline) + prices.to_numpy() @ np.asarray(fit.market.theta).T
    fitted = pd.DataFrame(expected, prices.index, prices.columns)
    with output.drawing():
        figures = {"elasticities": fit_plots.heat_map(fit.elasticities), "fit": fit_plots.series(fit, fitted)}
        if len(links):
            figures["network"] = fit_plots.network(links, list(prices.columns))
        images = {name: output.data_url(figure) for name, figure in figures.items()}
    output.write_page(
        path,
        "fit.html",
        fit=fit,
        images=images,
        n_products=prices.shape[1],
        periods=list(prices.index),
        next_prices=fit_tables.next_prices(fit),
        findings=fit_tables.findings(fit),
        gain=fit_tables.gain(fit),
        links=fit_tables.links(links),
        products=fit_tables.products(fit, fitted),
        backtest=None if fit.backtest is None else fit_tables.backtest(fit.backtest),
        diagnostics=fit_tables.diagnostics(fit),
    )
