"""Water in figures: a surface over its bed, and maps over a shaded terrain."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.axes import Axes
from matplotlib.colors import LightSource

from torchdg.writers.curves import band, time_label
from torchdg.writers.data import Backdrop, Line, Picture

_THINNEST = 1e-3  # thinner water is not drawn: in metres, or as a fraction of the deepest, whichever is less
_EARTH, _OUTLINE, _WATER = "#cbb994", "#6b5b3e", "#d4e8f5"


class BedBackdrop(Backdrop):
    colours, panels = "YlGnBu", 1

    def __init__(self, bed: Float[np.ndarray, "*point"], depth: Float[np.ndarray, "sample time *point"]) -> None:
        self.bed, self.depth = bed, depth

    def is_blank(self) -> Bool[np.ndarray, "time *point"]:
        return self.depth.mean(axis=0) <= _THINNEST * min(1.0, float(self.depth.max()))

    def under_map(self, panel: Axes, x: Line, y: Line) -> None:
        if min(self.bed.shape) < 2:
            return
        slopes = np.nan_to_num(np.gradient(self.bed, x, y))
        steepest = np.quantile(np.hypot(*slopes), 0.98) or 1.0
        normals = np.stack([*(-slopes / steepest), np.ones_like(self.bed)], axis=-1)
        lit = normals @ LightSource().direction / np.linalg.norm(normals, axis=-1)
        panel.set_facecolor("black")  # for walls
        shades = np.where(np.isnan(self.bed), np.nan, lit)
        panel.pcolormesh(x, y, shades.T, cmap="gray", vmin=-0.8, vmax=1.2, rasterized=True)

    def under_curve(self, panel: Axes, x: Line, subject: str) -> None:
        if subject == "peak level":
            panel.plot(x, self.bed, color=_OUTLINE, label="bed")

    def beside_profiles(self, panels: Sequence[Axes], picture: Picture, moments: list[int]) -> None:
        (panel,), (x,), bed, surface = panels, picture.axes.values(), self.bed, self.bed + self.depth
        for index in moments:
            wet = np.where(self.is_blank()[index], np.nan, surface[:, index])
            band(panel, x, wet, time_label(picture, index), len(moments))
        low, high = np.nanmin(bed), np.nanmax(surface)
        floor = low - 0.08 * (high - low or 1.0)
        panel.fill_between(x, bed, surface[:, moments[-1]].mean(axis=0), color=_WATER, linewidth=0, zorder=0)
        panel.fill_between(x, floor, bed, facecolor=_EARTH, edgecolor=_OUTLINE)
        panel.set(ylabel=picture.legend.label("level", "surface and bed"), ylim=(floor, high + (low - floor)))
