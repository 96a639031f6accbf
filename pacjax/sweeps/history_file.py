"""The logged history that a config names."""

from pathlib import Path

import xarray as xr

from pacjax._errors import InputError
from pacjax._labels import Aligner
from pacjax.sales.history import read_sales
from pacjax.sweeps.grid import Table


def read_history(path: Path, products: list[str] | None) -> Table:
    """A sales file, or the history in a fit's posterior.nc, as lists with the columns in the order of `products`."""
    if products is None:
        raise InputError("history is matched with the market by name, so it needs a market file that has `products`.")
    if path.suffix == ".nc":
        prices, demands = _of_fit(path)
    else:
        sales = read_sales(path)
        prices, demands = xr.DataArray(sales.prices), xr.DataArray(sales.units)
    align = Aligner(lenient=False)
    align.order("the market", "product", products)
    tables = {"prices": prices, "demands": demands}
    return {name: align(str(path), table, None, "product").values.tolist() for name, table in tables.items()}


def _of_fit(path: Path) -> tuple[xr.DataArray, xr.DataArray]:
    try:
        with path.open("rb") as file, xr.open_datatree(file, engine="h5netcdf") as tree:
            return tree["constant_data"].to_dataset()["price"].load(), tree["observed_data"].to_dataset()[
                "units"
            ].load()
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (OSError, ValueError, KeyError):
        raise InputError(f"{path} is not the posterior.nc of a fit. Give that, or a sales file.") from None
