"""Maps, side by side. Water is drawn over its shaded terrain."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.colors import LightSource, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchdg.writers.curves import label_of, least_depth, time_label
from torchdg.writers.data import Legend, Line, Picture

Maps = Float[np.ndarray, "time x y"]

_MOST_OBLONG = 5  # past this, a map is not drawn to scale
_WIDE = 2  # from this on, maps lie above each other
_MOST_COLUMNS = 4
_OUTLIERS = 0.2  # percent: a few cells at a shore must not take the whole scale
_ARROWS = {(False, False): "neither", (True, False): "min", (False, True): "max", (True, True): "both"}
_SIGNED = 0.02  # of the largest value: with so much on each side of zero, a field is signed


class Panel(NamedTuple):
    """Its colours serve all of its times."""

    title: str
    values: Maps
    norm: Normalize
    colours: str


class MapMaker:
    """Draws groups of panels. A group is a column; or, of wide maps, a row."""

    def __init__(
        self, legend: Legend, axes: dict[str, Line], bed: Float[np.ndarray, "x y"] | None, groups: list[list[Panel]]
    ) -> None:
        self.legend, (self.x, self.y), self.bed, self.groups = legend, axes.values(), bed, groups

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
                self._terrain(panel)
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

    def _terrain(self, panel: Axes) -> None:
        if self._shades is not None:
            panel.set_facecolor("black")  # for walls
            panel.pcolormesh(self.x, self.y, self._shades.T, cmap="gray", vmin=-0.8, vmax=1.2, rasterized=True)

    @cached_property
    def _shades(self) -> Float[np.ndarray, "x y"] | None:
        bed = self.bed
        if bed is None or min(bed.shape) < 2:
            return None
        slopes = np.nan_to_num(np.gradient(bed, self.x, self.y))
        steepest = np.quantile(np.hypot(*slopes), 0.98) or 1.0
        normals = np.stack([*(-slopes / steepest), np.ones_like(bed)], axis=-1)
        lit = normals @ LightSource().direction / np.linalg.norm(normals, axis=-1)
        return np.where(np.isnan(bed), np.nan, lit)


def solution_maps(picture: Picture, moments: Iterable[int]) -> Iterator[Figure]:
    """The mean of each field, and of several samples its standard deviation."""
    samples, depth, groups = len(picture.shown[0].values), picture.depth, []
    is_dry = False if depth is None else depth.mean(axis=0) <= least_depth(depth)
    for shown in picture.shown:
        mean, rising = np.where(is_dry, np.nan, shown.values.mean(axis=0)), "viridis" if depth is None else "YlGnBu"
        groups.append([Panel(label_of(picture, shown), mean, *colours_of(mean, shown.is_deviation, rising))])
        if samples > 1:
            spread = np.where(is_dry, np.nan, shown.values.std(axis=0))
            groups[-1].append(Panel("its standard deviation", spread, *colours_of(spread, False, "PuRd")))
    maker, summary = MapMaker(picture.legend, picture.axes, picture.bed, groups), f", mean of {samples:,} samples"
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
