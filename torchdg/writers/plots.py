"""Figures of gains, priors and fits, and the saving of any. They use no pyplot, so no global state and no screen."""

import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from torchdg._utils.files import PathLike, atomic_path, check_writable
from torchdg.errors import InputError
from torchdg.writers.data import FitPicture, Line, SampledGains
from torchdg.writers.formats import PICTURE_SUFFIXES

_MOST_PAIRED = 4  # parameters, whose pairs fill six panels
_MAX_DOTS, _MOST_NAMES = 5000, 10
_FRAME_DPI, _FRAME_MILLISECONDS = 80, 100


def check_plot_path(path: PathLike, *, may_move: bool = False) -> Path:
    suffixes = [*PICTURE_SUFFIXES, *[".gif"] * may_move]
    if Path(path).suffix.lower() not in suffixes:
        raise InputError(f"cannot tell the format of {path}: end its name in {', '.join(suffixes)}")
    return check_writable(path)


def save_figure(figure: Figure, path: PathLike) -> None:
    with atomic_path(check_plot_path(path)) as draft:
        figure.savefig(draft, dpi=130)


def save_animation(frames: Iterable[Figure], path: PathLike) -> None:
    from PIL import Image  # Matplotlib brings it

    def as_image(figure: Figure) -> Image.Image:
        canvas = FigureCanvasAgg(figure)
        figure.set_dpi(_FRAME_DPI)
        canvas.draw()
        return Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").quantize()

    first, *rest = map(as_image, frames)
    with atomic_path(path) as draft:
        first.save(draft, save_all=True, append_images=rest, duration=_FRAME_MILLISECONDS, loop=0)


def gains_figure(study: SampledGains) -> Figure:
    """Above, each variable's gains by basis and degree. Below, each sample's smallest gain over pairs of μ."""
    gains = study.gains
    has_gain = {key[2] for key, row in gains.items() if np.isfinite(row).any()}
    gains = {key: row for key, row in gains.items() if key[2] in has_gain} or gains
    bases, degrees, variables = (list(dict.fromkeys(names)) for names in zip(*gains, strict=True))
    smallest = np.min(list(gains.values()), axis=0)
    shown = np.flatnonzero(np.isfinite(smallest))[:_MAX_DOTS]
    if not len(shown):
        raise InputError("every sample failed, so there is nothing to plot")
    mu = {name: values[shown] for name, values in study.parameters.items()}
    varied = [name for name, values in mu.items() if np.ptp(values) > 0] or list(mu)[:1]
    if len(varied) > _MOST_PAIRED:
        ranks = smallest[shown].argsort().argsort()
        varied = sorted(varied, key=lambda name: -_association(mu[name], ranks))[:_MOST_PAIRED]
    pairs = list(itertools.combinations(varied, 2))
    columns = max(1, min(3, len(pairs)))
    rows = -(-max(1, len(pairs)) // columns)
    width = 4.2 * max(2, columns, len(variables))
    figure = Figure(figsize=(width, 3.8 + 3.2 * rows), layout="constrained")
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[3.8, 3.2 * rows])[:, 0]

    panels = top.subplots(1, len(variables), squeeze=False)[0]
    for variable, panel in zip(variables, panels, strict=True):
        for index, basis in enumerate(bases):
            rows_of_gains = [row[np.isfinite(row)] for row in (gains[basis, degree, variable] for degree in degrees)]
            places = np.arange(len(degrees)) + 0.8 * (index - (len(bases) - 1) / 2) / len(bases)
            style = {"boxprops": {"facecolor": f"C{index}"}, "medianprops": {"color": "black"}}
            panel.boxplot(
                rows_of_gains,
                positions=places,
                widths=0.6 / len(bases),
                whis=(0, 100),
                patch_artist=True,
                label=basis,
                **style,
            )
        panel.set(yscale="log", xlabel="degree", ylabel=f"gain on {variable}")
        panel.set_xticks(range(len(degrees)), degrees)
    panels[0].legend(fontsize="small")
    remark = "; some are lower bounds" if any(flags.any() for flags in study.is_lower_bound.values()) else ""
    top.suptitle(f"{study.problem}: minimum, quartiles and maximum over {len(smallest):,} samples{remark}")

    panels = bottom.subplots(rows, columns, squeeze=False).ravel()
    label = "smallest gain over bases, degrees and variables"
    if not pairs:
        panels[0].scatter(mu[varied[0]], smallest[shown], s=8)
        panels[0].set(xlabel=varied[0], ylabel="smallest gain", yscale="log")
        return figure
    for (first, second), panel in zip(pairs, panels, strict=False):
        dots = panel.scatter(mu[first], mu[second], c=smallest[shown], s=10, norm=LogNorm())
        panel.set(xlabel=first, ylabel=second)
    bottom.colorbar(dots, ax=panels, label="smallest gain")
    choice = f", over the {_MOST_PAIRED} parameters that it follows most" * (len(mu) > len(varied) == _MOST_PAIRED)
    bottom.suptitle(f"Each sample's {label}{choice}")
    return figure


def _association(values: Line, ranks: Line) -> float:
    """The larger correlation of the ranks with the values, or with their distance from the middle."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return float(np.nanmax(abs(np.corrcoef([ranks, values, abs(values - values.mean())])[0, 1:]), initial=0))


def prior_figure(
    x: Line,
    labels: Sequence[str],
    variables: Sequence[str],
    values: Float[np.ndarray, "variable point sample"],
    exact: Float[np.ndarray, "variable point sample"],
) -> Figure:
    """A prior and its error along x, with a label for each sample."""
    figure, panels = grid(2, len(variables))
    for index, name in enumerate(variables):
        panels[0, index].plot(x, values[index], label=labels)
        panels[0, index].set(title=f"prior of {name}")
        panels[1, index].semilogy(x, abs(values[index] - exact[index]).clip(min=1e-17))
        panels[1, index].set(title="error against the reference", xlabel="x")
    panels[0, 0].legend(fontsize="x-small")
    return figure


def grid(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(max(6.0, 4.6 * columns), 3.7 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def name_lines(panel: Axes, lines: Sequence[Line2D], names: Sequence[str]) -> None:
    """As users wrote them: Matplotlib would hide a label that begins with an underscore, and typeset dollar signs."""
    if len(names) <= _MOST_NAMES:
        panel.legend(lines, [name.replace("$", "\\$") for name in names], fontsize="small")


def fit_figure(fit: FitPicture) -> Figure:
    """Above, the readings as dots and the fit as lines. Below, each reading less the fit."""
    figure, panels = grid(2, len(fit.quantities))
    for index, (name, (above, below)) in enumerate(zip(fit.quantities, panels.T, strict=True)):
        lines = above.plot(fit.times, fit.curves[index])
        for gauge, line in enumerate(lines):
            rows = (fit.quantity_of == index) & (fit.gauge_of == gauge)
            for panel, values in ((above, fit.readings), (below, fit.misfits)):
                panel.plot(fit.time_of[rows], values[rows], ".", color=line.get_color())
        name_lines(above, lines, fit.gauges)
        above.set_ylabel(fit.legend.label(name, fit.legend.long_names.get(name)))
        below.axhline(0, color="grey", linewidth=0.8)
        below.sharex(above)
        below.set(xlabel=fit.legend.label("t", "time"), ylabel=fit.legend.label(name, "reading − fit"))
    figure.suptitle(fit.title, wrap=True)
    return figure
