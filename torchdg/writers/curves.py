"""A solution as curves: along x, or in time at its gauges. Each is the mean, in the band of 5 to 95% of the samples."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchdg.writers.data import Line, Picture, Shown
from torchdg.writers.plots import grid, name_lines

WET = 1e-3
"""Thinner water is not drawn: in metres, or as a share of the deepest, whichever is less."""

_MOST_CURVES = 6
_CLOCKS = (
    (4 * 86400, 86400, "d"),
    (4 * 3600, 3600, "h"),
    (0, 1, "s"),
)  # from this length on, so many seconds to a unit


def profiles(picture: Picture, moment: int | None = None) -> Figure:
    """At a few times; or at one, on the scale of all."""
    times, (x,) = picture.times, picture.axes.values()
    moments = spread_moments(len(times)) if moment is None else [moment]
    has_bed = picture.bed is not None
    figure, (panels,) = grid(1, len(picture.shown) + has_bed)
    for panel, shown in zip(panels[has_bed:], picture.shown, strict=True):
        for index in moments:
            _band(panel, x, shown.values[:, index], time_label(picture, index), len(moments))
        if moment is not None:  # unseen, they keep the scale
            panel.plot(x[[0, 0]], [np.nanmin(shown.values), np.nanmax(shown.values)], linestyle="none")
        panel.set_ylabel(label_of(picture, shown))
    if picture.bed is not None and picture.depth is not None:
        _surface(panels[0], picture, picture.bed, picture.depth, moments)
    for panel in panels:
        panel.set(xlabel=picture.legend.label("x"), xmargin=0)
    panels[0].legend(fontsize="small", loc="best" if moment is None else "upper right")
    figure.suptitle(_title(picture))
    return figure


def histories(picture: Picture) -> Figure:
    seconds, unit = _clock(picture)
    figure, (panels,) = grid(1, len(picture.shown))
    for panel, shown in zip(panels, picture.shown, strict=True):
        for index, name in enumerate(picture.gauges):
            _band(panel, picture.times / seconds, shown.values[:, :, index], name, len(picture.gauges))
        panel.set(xlabel=f"time ({unit})" if unit else "time", ylabel=label_of(picture, shown), xmargin=0)
    name_lines(panels[0], panels[0].lines, picture.gauges)
    figure.suptitle(_title(picture))
    return figure


def spread_moments(count: int) -> list[int]:
    return sorted(set(np.linspace(count - 1, 0, min(count, _MOST_CURVES)).round().astype(int).tolist()))


def label_of(picture: Picture, shown: Shown) -> str:
    words = picture.legend.long_names.get(shown.name, shown.name)
    return picture.legend.label(shown.name, f"{words} − steady" if shown.is_deviation else words)


def time_label(picture: Picture, moment: int) -> str:
    seconds, unit = _clock(picture)
    return f"t = {picture.times[moment] / seconds:.4g} {unit}".strip()


def least_depth(depth: np.ndarray) -> float:
    return WET * min(1.0, float(depth.max()))


def _clock(picture: Picture) -> tuple[int, str]:
    if "t" not in picture.legend.units:
        return 1, ""
    return next((seconds, unit) for least, seconds, unit in _CLOCKS if picture.times[-1] >= least)


def _title(picture: Picture) -> str:
    samples = len(picture.shown[0].values)
    return picture.title + f": mean and 5–95% band of {samples:,} samples" * (samples > 1)


def _surface(
    panel: Axes, picture: Picture, bed: Line, depth: Float[np.ndarray, "sample time point"], moments: list[int]
) -> None:
    (x,), low, high = picture.axes.values(), np.nanmin(bed), np.nanmax(bed + depth)
    for index in moments:
        is_wet = depth[:, index].mean(axis=0) > least_depth(depth)
        _band(panel, x, np.where(is_wet, bed + depth[:, index], np.nan), time_label(picture, index), len(moments))
    floor = low - 0.08 * (high - low or 1.0)
    panel.fill_between(x, bed, bed + depth[:, moments[-1]].mean(axis=0), color="#d4e8f5", linewidth=0, zorder=0)
    panel.fill_between(x, floor, bed, facecolor="#cbb994", edgecolor="#6b5b3e")
    panel.set(ylabel=picture.legend.label("level", "surface and bed"), ylim=(floor, high + (low - floor)))


def _band(panel: Axes, x: Line, values: Float[np.ndarray, "sample point"], label: str, bands: int) -> None:
    (line,) = panel.plot(x, values.mean(axis=0), label=label, marker="o" if len(x) == 1 else None)
    if len(values) > 1:
        panel.fill_between(
            x, *np.quantile(values, [0.05, 0.95], axis=0), color=line.get_color(), alpha=0.25 / bands**0.7, lw=0
        )
