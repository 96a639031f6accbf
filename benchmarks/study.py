"""Run the configs in configs/study, draw the figures of docs/study.md and print its tables.

Results are kept under results/study, so a second call only draws and prints.
"""

from pathlib import Path

import numpy as np
import xarray as xr

import pacjax as pj
from benchmarks.common import print_markdown
from pacjax.report import plots, tables
from pacjax.sweeps.summary import cell_results, scaling_table

ROOT = Path(__file__).parent.parent


def results_of(topic: str) -> list[xr.Dataset]:
    configs = sorted((ROOT / "configs" / "study").glob(f"{topic}*.toml"))
    return [pj.sweep(config, ROOT / "results" / "study" / config.stem) for config in configs]


def coverage(results: xr.Dataset) -> tables.TextTable:
    rows = []
    for cell in cell_results(results):
        distance, bound = cell.arrays["distance"][cell.ok], cell.arrays["bound"][-1]
        figures = np.mean(distance.max(axis=1) <= 1), distance.max(), cell.final[cell.ok].mean(), bound
        rows.append([cell.labels["policy"], *(f"{figure:.3g}" for figure in figures)])
    return tables.TextTable(["Policy", "Coverage", "Largest distance, in radii", "Regret", "Bound"], rows, 1)


def main() -> None:
    for topic in "horizon", "size", "smoothness", "printed", "coverage":
        datasets = results_of(topic)
        for results in datasets:
            summary = pj.summarise(results)
            print(f"{topic}: {summary['market'][0]}", *tables.cautions(summary), sep="\n")
            print_markdown(coverage(results) if topic == "coverage" else tables.regrets(summary))
            if topic == "size":
                print_markdown(tables.scaling(scaling_table(results)))
            elif topic != "coverage":
                print_markdown(tables.pairs(summary))
        cells = [cell for results in datasets for cell in cell_results(results)]
        logarithmic = topic != "smoothness"
        figure = plots.scaling_figure(cells) if topic == "size" else plots.regret_figure(cells, logarithmic=logarithmic)
        figure.savefig(ROOT / "docs" / "figures" / f"{topic}.png", dpi=110)


if __name__ == "__main__":
    main()
