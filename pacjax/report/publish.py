"""Write a sweep's summary, dataset, figures and HTML page."""

import json
from pathlib import Path

import xarray as xr

from pacjax.report import output, plots, tables
from pacjax.sweeps.summary import cell_results, scaling_table, summarise


def publish(results: xr.Dataset, folder: Path) -> None:
    summary, cells, images = summarise(results), list(cell_results(results)), {}
    output.write_csv(folder / "summary.csv", summary)
    output.write_netcdf(folder / "results.nc", results)
    with output.drawing():
        figures = {
            "regret": plots.regret_figure(cells, logarithmic=False),
            "regret-loglog": plots.regret_figure(cells, logarithmic=True),
            "scaling": plots.scaling_figure(cells),
        }
        for name, figure in figures.items():
            if figure is not None:
                for kind in "png", "pdf":
                    output.write(folder / f"{name}.{kind}", output.rendered(figure, kind))
                images[name] = output.data_url(figure)
    output.write_page(
        folder / "report.html",
        "sweep.html",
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
