"""Maps side by side: of a solution, and of an ensemble's peaks, arrivals and chances."""

import math
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchdg.writers.curves import label_of, time_label
from torchdg.writers.data import Backdrop, Layer, PeakMaps, Picture, with_unit
from torchdg.writers.plots import grid

Maps = Float[np.ndarray, "time x y"]

_MOST_OBLONG = 5  # past this, a map is not drawn to scale
_WIDE = 2  # from this on, maps lie above each other
_MOST_COLUMNS = 4
_OUTLIERS = 0.2  # percent: a few extreme cells must not take the whole scale
_ARROWS = {(False, False): "neither", (True, False): "min", (False, True): "max", (True, True): "both"}
_SIGNED = 0.02  # of the largest value: with so much on each side of zero, a field is signed
_COLOURS = {"peak": "YlGnBu", "peak_time": "plasma", "arrival": "plasma"}
_MOST_CURVE_COLUMNS = 3


class Panel(NamedTuple):
    """Its colours serve all of its times."""

    title: str
    values: Maps
    norm: Normalize
    colours: str


class MapMaker:
    """Draws groups of panels. A group is a column; or, of wide maps, a row."""

    def __init__(self, grid: Picture | PeakMaps, backdrop: Backdrop, groups: list[list[Panel]]) -> None:
        self.legend, self.groups = grid.legend, groups
        self.x, self.y = grid.axes.values() if grid.corners is None else (lines.T for lines in grid.corners)
        self.backdrop = backdrop if grid.corners is None else Backdrop()  # a backdrop is drawn on a rectangle

    def figure(self, title: str, moment: int = -1) -> Figure:
        aspect = (np.ptp(self.y) or 1.0) / (np.ptp(self.x) or 1.0)
        shape = float(np.clip(aspect, 1 / _MOST_OBLONG, _MOST_OBLONG))
        is_wide, width = shape <= 1 / _WIDE, 3.5 / shape**0.5
        count = (
            len(self.groups) if is_wide else math.ceil(len(self.groups) / math.ceil(len(self.groups) / _MOST_COLUMNS))
        )
        groups = [[panel for group in self.groups[start::count] for panel in group] for start in range(count)]
        counts = count, max(map(len, groups))
        rows, columns = counts if is_wide else counts[::-1]
        figure = Figure(
            figsize=(max(5, (width + 1.6) * columns), (width * shape + 0.9) * rows + 0.3), layout="constrained"
        )
        panels = figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True)
        for line, group in zip(panels if is_wide else panels.T, groups, strict=True):
            for spare in line[len(group) :]:
                spare.remove()
            for panel, (label, values, norm, colours) in zip(line, group, strict=False):
                self.backdrop.under_map(panel, self.x, self.y)
                mesh = panel.pcolormesh(self.x, self.y, values[moment].T, norm=norm, cmap=colours, rasterized=True)
                is_cut = bool((values < norm.vmin).any()), bool((values > norm.vmax).any())
                bar = panel.inset_axes((1 + 0.08 / width, 0, 0.14 / width, 1))
                figure.colorbar(mesh, cax=bar, extend=_ARROWS[is_cut])
                panel.set(title=label, box_aspect=shape, xlabel=self.legend.label("x"), ylabel=self.legend.label("y"))
                panel.ticklabel_format(useOffset=False, style="plain")
                panel.xaxis.set_major_locator(MaxNLocator(4))
                panel.label_outer()
        figure.suptitle(title)
        return figure


def solution_maps(picture: Picture, moments: Iterable[int]) -> Iterator[Figure]:
    """The mean of each field, and of several samples its standard deviation."""
    samples, is_blank, groups = len(picture.shown[0].values), picture.backdrop.is_blank(), []
    for shown in picture.shown:
        mean, rising = np.where(is_blank, np.nan, shown.values.mean(axis=0)), picture.backdrop.colours
        groups.append([Panel(label_of(picture, shown), mean, *colours_of(mean, shown.is_deviation, rising))])
        if samples > 1:
            spread = np.where(is_blank, np.nan, shown.values.std(axis=0))
            groups[-1].append(Panel("its standard deviation", spread, *colours_of(spread, False, "PuRd")))
    maker, summary = MapMaker(picture, picture.backdrop, groups), f", mean of {samples:,} samples"
    for moment in moments:
        yield maker.figure(f"{picture.title} at {time_label(picture, moment)}{summary * (samples > 1)}", moment)


def colours_of(values: Maps, is_deviation: bool, rising: str) -> tuple[Normalize, str]:
    known = values[np.isfinite(values)]
    low, high = np.percentile(known, [_OUTLIERS, 100 - _OUTLIERS]) if len(known) else (0.0, 0.0)
    if low == high and len(known):
        low, high = known.min(), known.max()
    largest = max(-low, high)
    if is_deviation or min(-low, high) > _SIGNED * largest:
        return Normalize(-largest or -1.0, largest or 1.0), "RdBu_r"
    return Normalize(low, high), rising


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
    rows = -(-count // _MOST_CURVE_COLUMNS)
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
        maps.presentation.peaks_backdrop(maps.fields).under_curve(panel, x, mean.subject)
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
    groups, is_blank = [], next((layer.values == 0 for layer in chances if layer.kind == "covered"), False)
    for mean, *quantiles in amounts:
        layers = [mean, *(quantiles[-1:] if mean.kind == "peak" else quantiles[:1])]
        values = np.where(is_blank, np.nan, [layer.values[None] for layer in layers])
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
    return MapMaker(maps, maps.presentation.peaks_backdrop(maps.fields), groups).figure(maps.title)
