"""The figures of a fit."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import LinearSegmentedColormap, SymLogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pacjax.report.style import COLOURS
from pacjax.sales.fitting import Fit

_BLUE, _ORANGE = COLOURS[:2]
_MOST_LABELS, _MOST_ANNOTATED, _MOST_SERIES = 50, 14, 6


def _short(name: str) -> str:
    return name if len(name) <= 28 else f"{name[:17]}…{name[-10:]}"


def heat_map(elasticities: pd.DataFrame) -> Figure:
    values, count = elasticities.to_numpy(), len(elasticities)
    side = min(10.0, 4.5 + 0.25 * count)
    figure = Figure(figsize=(side + 1, side), layout="constrained")
    ax = figure.add_subplot()
    # Own-price effects are far larger than cross effects, which a linear scale would wash out.
    limit = max(1.0, np.nanmax(np.abs(values), initial=0.0))
    scale = SymLogNorm(0.3, vmin=-limit, vmax=limit)
    colours = LinearSegmentedColormap.from_list("signed", [_BLUE, "white", _ORANGE]).with_extremes(bad="0.85")
    image = ax.imshow(values, cmap=colours, norm=scale, interpolation="none")
    ticks = [tick for tick in (-10, -3, -1, -0.3, 0, 0.3, 1, 3, 10) if abs(tick) <= limit]
    figure.colorbar(image, ax=ax, shrink=0.6, label="Elasticity", ticks=ticks, format="%g")
    shown = range(0, count, math.ceil(count / _MOST_LABELS))
    names = [_short(elasticities.index[index]) for index in shown]
    ax.set_xticks(shown, names, rotation=45, ha="right", rotation_mode="anchor", fontsize="small", parse_math=False)
    ax.set_yticks(shown, names, fontsize="small", parse_math=False)
    ax.set(xlabel="Price of", ylabel="Units of")
    if count <= _MOST_ANNOTATED:
        for row, column in np.argwhere(np.abs(values) >= 0.05):
            value = values[row, column]
            colour = "white" if abs(scale(value) - 0.5) > 0.38 else "black"
            ax.text(
                column, row, f"{value:.1f}".replace("-", "−"), ha="center", va="center", fontsize="small", color=colour
            )
    return figure


def network(links: pd.DataFrame, products: list[str]) -> Figure:
    linked = set(links["price_of"]) | set(links["units_of"])
    names = [name for name in products if name in linked or len(products) <= _MOST_ANNOTATED]
    angles = np.pi / 2 - 2 * np.pi * (np.arange(len(names)) + 0.5) / len(names)
    places = dict(zip(names, np.column_stack([np.cos(angles), np.sin(angles)]), strict=True))
    figure = Figure(figsize=(8, 5.5 if len(names) <= _MOST_ANNOTATED else 8), layout="constrained")
    ax = figure.add_subplot(xlim=(-1.15, 1.15), ylim=(-1.15, 1.15), aspect="equal")
    ax.set_axis_off()
    for (name, (x, y)), angle in zip(places.items(), np.degrees(angles), strict=True):
        ax.plot(x, y, "o", color="0.2", markersize=6)
        turn = 0 if len(names) <= _MOST_ANNOTATED else angle + 180 * (x < 0)
        side = "right" if x < 0 else "left"
        style: dict[str, Any] = {"fontsize": "small", "rotation": turn, "rotation_mode": "anchor", "parse_math": False}
        ax.text(1.07 * x, 1.07 * y, _short(name), ha=side, va="center", **style)
    for link in links.to_dict("records"):
        colour, dashes = (_ORANGE, "-") if link["elasticity"] > 0 else (_BLUE, "--")
        arrow = {
            "arrowstyle": "-|>",
            "connectionstyle": "arc3,rad=0.12",
            "shrinkA": 5,
            "shrinkB": 5,
            "linestyle": dashes,
        }
        arrow |= {"color": colour, "linewidth": 0.3 + 2 * link["probability"] ** 4}
        ax.annotate("", places[link["units_of"]], places[link["price_of"]], arrowprops=arrow)
    keys = [Line2D([], [], color=_ORANGE), Line2D([], [], color=_BLUE, linestyle="--")]
    labels = ["Raises units (substitute)", "Lowers units (complement)"]
    figure.legend(keys, labels, loc="outside lower center", ncols=2, frameon=False, title="A wider arrow is likelier")
    return figure


def series(fit: Fit, fitted: pd.DataFrame) -> Figure:
    units = fit.sales.units
    names = (units * fit.sales.prices).sum().nlargest(_MOST_SERIES).index
    columns = min(len(names), 2)
    rows = math.ceil(len(names) / columns)
    figure = Figure(figsize=(5 * columns, 2.1 * rows + 0.4), layout="constrained")
    for index, name in enumerate(names):
        ax = figure.add_subplot(rows, columns, index + 1)
        ax.plot(units[name].to_numpy(), ".", color="0.35", markersize=3, label="Observed", rasterized=len(units) > 1000)
        ax.plot(fitted[name].to_numpy(), color=_BLUE, linewidth=0.9, label="Fitted")
        ticks = np.linspace(0, len(units) - 1, 3).round().astype(int)
        ax.set_xticks(ticks, units.index[ticks], fontsize="small")
        ax.set_title(_short(name), fontsize="medium", parse_math=False)
        ax.set_ylabel("Units")
        ax.spines[["top", "right"]].set_visible(False)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure
