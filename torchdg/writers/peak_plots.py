"""The maps of an ensemble's peaks, arrivals and chances, drawn along x or over the plane."""

from itertools import groupby

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from torchdg.writers.data import Layer, PeakMaps, with_unit
from torchdg.writers.maps import MapMaker, Panel, colours_of
from torchdg.writers.plots import grid

_COLOURS = {"peak": "YlGnBu", "peak_time": "plasma", "arrival": "plasma"}
_MOST_COLUMNS = 3


def peaks_figure(maps: PeakMaps) -> Figure:
    measures = [list(layers) for _, layers in groupby(maps.layers, key=lambda layer: layer.subject)]
    chances = [layers[0] for layers in measures if layers[0].kind not in _COLOURS]
    amounts = [
        [one for one in layers if one.statistic != "chance"] for layers in measures[: len(measures) - len(chances)]
    ]
    if maps.samples == 1:
        amounts = [layers[:1] for layers in amounts]
    return (_curves if len(maps.axes) == 1 else _planes)(maps, amounts, chances)


def _curves(maps: PeakMaps, amounts: list[list[Layer]], chances: list[Layer]) -> Figure:
    """Each of the `amounts` is a measure's mean, and then its quantiles."""
    (x,), count = maps.axes.values(), len(amounts) + bool(chances)
    rows = -(-count // _MOST_COLUMNS)
    figure, panels = grid(rows, -(-count // rows))
    for panel, (mean, *quantiles) in zip(panels.flat, amounts, strict=False):
        panel.plot(x, mean.values, label="mean")
        if len(quantiles) > 1:
            low, high = quantiles[0], quantiles[-1]
            panel.fill_between(
                x, low.values, high.values, alpha=0.25, lw=0, label=f"{low.statistic} to {high.statistic}"
            )
        for layer in quantiles[1:-1] if len(quantiles) > 1 else quantiles:
            panel.plot(x, layer.values, linestyle="--", linewidth=1, label=layer.statistic)
        if mean.subject == "peak level" and maps.bed is not None:
            panel.plot(x, maps.bed, color="#6b5b3e", label="bed")
        panel.set_ylabel(with_unit(mean.subject, mean.unit))
    for layer in chances:
        panels.flat[count - 1].plot(x, 100 * layer.values, label=layer.subject)
        panels.flat[count - 1].set(ylabel="chance (%)", ylim=(-3, 103))
    for panel in panels.flat[:count]:
        panel.set(xlabel=maps.legend.label("x"), xlim=maps.edges[0][[0, -1]])
        if maps.samples > 1 or len(panel.lines) > 1 or panel.get_ylabel() == "chance (%)":
            panel.legend(fontsize="small")
    for spare in panels.flat[count:]:
        spare.remove()
    figure.suptitle(maps.title)
    return figure


def _planes(maps: PeakMaps, amounts: list[list[Layer]], chances: list[Layer]) -> Figure:
    """Beside each mean is the quantile that a planner fears: the highest peak, and the earliest time."""
    groups, is_dry = [], next((layer.values == 0 for layer in chances if layer.kind == "wet"), False)
    for mean, *quantiles in amounts:
        layers = [mean, *(quantiles[-1:] if mean.kind == "peak" else quantiles[:1])]
        values = np.where(is_dry, np.nan, [layer.values[None] for layer in layers])
        colours = colours_of(values, False, _COLOURS[mean.kind])
        titles = (with_unit(one.subject + f": {one.statistic}" * bool(quantiles), one.unit) for one in layers)
        groups.append([Panel(title, shown, *colours) for title, shown in zip(titles, values, strict=True)])
    panels = [
        Panel(
            f"{one.subject}: chance (%)",
            100 * np.where(one.values, one.values, np.nan)[None],
            Normalize(0, 100),
            "OrRd",
        )
        for one in chances
    ]
    size = len(groups[0])
    groups += [panels[start : start + size] for start in range(0, len(panels), size)]
    return MapMaker(maps.legend, maps.axes, maps.bed, groups).figure(maps.title)
