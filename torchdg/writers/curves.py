"""A solution as curves: along x, or in time at its gauges. Each is the mean, in the band of 5 to 95% of the samples."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchdg.writers.data import Line, Picture, Shown
from torchdg.writers.plots import grid, name_lines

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
    own = picture.backdrop.panels
    figure, (panels,) = grid(1, len(picture.shown) + own)
    for panel, shown in zip(panels[own:], picture.shown, strict=True):
        for index in moments:
            band(panel, x, shown.values[:, index], time_label(picture, index), len(moments))
        if moment is not None:  # unseen, they keep the scale
            panel.plot(x[[0, 0]], [np.nanmin(shown.values), np.nanmax(shown.values)], linestyle="none")
        panel.set_ylabel(label_of(picture, shown))
    picture.backdrop.beside_profiles(panels[:own], picture, moments)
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
            band(panel, picture.times / seconds, shown.values[:, :, index], name, len(picture.gauges))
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


def _clock(picture: Picture) -> tuple[int, str]:
    if "t" not in picture.legend.units:
        return 1, ""
    return next((seconds, unit) for least, seconds, unit in _CLOCKS if picture.times[-1] >= least)


def _title(picture: Picture) -> str:
    samples = len(picture.shown[0].values)
    return picture.title + f": mean and 5–95% band of {samples:,} samples" * (samples > 1)


def band(panel: Axes, x: Line, values: Float[np.ndarray, "sample point"], label: str, bands: int) -> None:
    (line,) = panel.plot(x, values.mean(axis=0), label=label, marker="o" if len(x) == 1 else None)
    if len(values) > 1:
        panel.fill_between(
            x, *np.quantile(values, [0.05, 0.95], axis=0), color=line.get_color(), alpha=0.25 / bands**0.7, lw=0
        )
