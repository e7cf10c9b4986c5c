"""A 2D solution as maps of its mean and its standard deviation. Water is drawn over its shaded terrain."""

from functools import cached_property

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.colors import LightSource, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchdg.writers.curves import label_of, least_depth, time_label
from torchdg.writers.data import Picture

Maps = Float[np.ndarray, "time x y"]

_MOST_OBLONG = 5  # past this, a map is not drawn to scale
_WIDE = 2  # from this on, maps lie above each other
_OUTLIERS = 0.2  # percent: a few cells at a shore must not take the whole scale
_ARROWS = {(False, False): "neither", (True, False): "min", (False, True): "max", (True, True): "both"}
_SIGNED = 0.02  # of the largest value: with so much on each side of zero, a field is signed


class MapMaker:
    """Each map's colours serve all of the picture's times."""

    def __init__(self, picture: Picture) -> None:
        self.picture, (self.x, self.y) = picture, picture.axes.values()
        self.samples, depth = len(picture.shown[0].values), picture.depth
        is_dry = False if depth is None else depth.mean(axis=0) <= least_depth(depth)
        self.columns: list[list[tuple[str, Maps, Normalize, str]]] = []
        for shown in picture.shown:
            mean, label = np.where(is_dry, np.nan, shown.values.mean(axis=0)), label_of(picture, shown)
            self.columns.append(
                [(label, mean, *_colours(mean, shown.is_deviation, "viridis" if depth is None else "YlGnBu"))]
            )
            if self.samples > 1:
                spread = np.where(is_dry, np.nan, shown.values.std(axis=0))
                self.columns[-1].append(("its standard deviation", spread, *_colours(spread, False, "PuRd")))

    def figure(self, moment: int = -1) -> Figure:
        aspect = (np.ptp(self.y) or 1.0) / (np.ptp(self.x) or 1.0)
        shape = float(np.clip(aspect, 1 / _MOST_OBLONG, _MOST_OBLONG))
        is_wide, width = shape <= 1 / _WIDE, 3.5 / shape**0.5
        counts = len(self.columns), len(self.columns[0])
        rows, columns = counts if is_wide else counts[::-1]
        figure = Figure(
            figsize=(max(5, (width + 1.6) * columns), (width * shape + 0.9) * rows + 0.3), layout="constrained"
        )
        panels = figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True)
        for line, column in zip(panels if is_wide else panels.T, self.columns, strict=True):
            for panel, (label, values, norm, colours) in zip(line, column, strict=True):
                self._terrain(panel)
                mesh = panel.pcolormesh(self.x, self.y, values[moment].T, norm=norm, cmap=colours, rasterized=True)
                is_cut = bool((values < norm.vmin).any()), bool((values > norm.vmax).any())
                bar = panel.inset_axes((1 + 0.08 / width, 0, 0.14 / width, 1))
                figure.colorbar(mesh, cax=bar, extend=_ARROWS[is_cut])
                panel.set(
                    title=label,
                    box_aspect=shape,
                    xlabel=self.picture.legend.label("x"),
                    ylabel=self.picture.legend.label("y"),
                )
                panel.ticklabel_format(useOffset=False, style="plain")
                panel.xaxis.set_major_locator(MaxNLocator(4))
                panel.label_outer()
        summary = f", mean of {self.samples:,} samples" * (self.samples > 1)
        figure.suptitle(f"{self.picture.title} at {time_label(self.picture, moment)}{summary}")
        return figure

    def _terrain(self, panel: Axes) -> None:
        if self._shades is not None:
            panel.set_facecolor("black")  # for walls
            panel.pcolormesh(self.x, self.y, self._shades.T, cmap="gray", vmin=-0.8, vmax=1.2, rasterized=True)

    @cached_property
    def _shades(self) -> Float[np.ndarray, "x y"] | None:
        bed = self.picture.bed
        if bed is None or min(bed.shape) < 2:
            return None
        slopes = np.nan_to_num(np.gradient(bed, self.x, self.y))
        steepest = np.quantile(np.hypot(*slopes), 0.98) or 1.0
        normals = np.stack([*(-slopes / steepest), np.ones_like(bed)], axis=-1)
        lit = normals @ LightSource().direction / np.linalg.norm(normals, axis=-1)
        return np.where(np.isnan(bed), np.nan, lit)


def _colours(values: Maps, is_deviation: bool, rising: str) -> tuple[Normalize, str]:
    known = values[np.isfinite(values)]
    low, high = np.percentile(known, [_OUTLIERS, 100 - _OUTLIERS]) if len(known) else (0.0, 0.0)
    if low == high and len(known):
        low, high = known.min(), known.max()
    largest = max(-low, high)
    if is_deviation or min(-low, high) > _SIGNED * largest:
        return Normalize(-largest or -1.0, largest or 1.0), "RdBu_r"
    return Normalize(low, high), rising
