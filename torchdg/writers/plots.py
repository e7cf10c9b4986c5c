"""Figures of solutions, gains and priors. They use no pyplot, so no global state and no screen."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from torchdg.errors import InputError
from torchdg.files import PathLike, atomic_path, check_writable
from torchdg.status import Status
from torchdg.writers.data import GriddedSolution, Line, SampledGains

_SUFFIXES = (".png", ".pdf", ".svg")
_MAX_DOTS = 5000
_MAX_CURVES = 6


def check_plot_path(path: PathLike) -> Path:
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"cannot tell the format of {path}: end its name in {', '.join(_SUFFIXES)}")
    return check_writable(path)


def save_figure(figure: Figure, path: PathLike) -> None:
    with atomic_path(check_plot_path(path)) as draft:
        figure.savefig(draft, dpi=130)


def solution_figure(solution: GriddedSolution, *, in_time: bool) -> Figure:
    """In 1D, the mean and the 5–95% band of the sound samples, along x or in time. In 2D, maps of the mean."""
    ok, times, axes = solution.status == Status.OK, solution.times, list(solution.axes.values())
    if not ok.any():
        raise InputError("every sample failed, so there is nothing to plot")
    is_map = len(axes) == 2 and not in_time
    summary = f"mean{' and 5–95% band' * (not is_map)} of {ok.sum()} samples" if ok.sum() > 1 else ""
    rows = 2 if is_map and ok.sum() > 1 else 1
    figure, panels = _grid(rows, len(solution.variables))
    for index, (name, every_sample) in enumerate(solution.variables.items()):
        values, panel = every_sample[ok], panels[0, index]
        if is_map:
            _map(figure, panel, axes, values[:, -1].mean(axis=0), f"{name} at t = {times[-1]:g}")
            if rows == 2:
                _map(figure, panels[1, index], axes, values[:, -1].std(axis=0), f"standard deviation of {name}")
        elif in_time:
            _band(panel, times, values.reshape(len(values), -1), None)
            place = ", ".join(f"{axis} = {line[0]:.10g}" for axis, line in solution.axes.items())
            panel.set(xlabel="time", ylabel=f"{name} at {place}")
        else:
            for moment in np.unique(np.linspace(len(times) - 1, 0, min(len(times), _MAX_CURVES)).round().astype(int)):
                _band(panel, axes[0], values[:, moment], f"t = {times[moment]:g}")
            panel.set(xlabel="x", ylabel=name)
            panels[0, 0].legend(fontsize="small")
    figure.suptitle(": ".join(filter(None, (solution.problem, summary))))
    return figure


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
    pairs = list(itertools.combinations(varied, 2))[:6]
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
    bottom.suptitle(f"Each sample's {label}")
    return figure


def prior_figure(
    x: Line,
    labels: Sequence[str],
    variables: Sequence[str],
    values: Float[np.ndarray, "variable point sample"],
    exact: Float[np.ndarray, "variable point sample"],
) -> Figure:
    """A prior and its error along x, with a label for each sample."""
    figure, panels = _grid(2, len(variables))
    for index, name in enumerate(variables):
        panels[0, index].plot(x, values[index], label=labels)
        panels[0, index].set(title=f"prior of {name}")
        panels[1, index].semilogy(x, abs(values[index] - exact[index]).clip(min=1e-17))
        panels[1, index].set(title="error against the reference", xlabel="x")
    panels[0, 0].legend(fontsize="x-small")
    return figure


def _grid(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(max(6.0, 4.6 * columns), 3.7 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _band(panel: Axes, x: np.ndarray, values: Float[np.ndarray, "sample point"], label: str | None) -> None:
    (line,) = panel.plot(x, values.mean(axis=0), label=label, marker="o" if len(x) == 1 else None)
    if len(values) > 1:
        panel.fill_between(x, *np.quantile(values, [0.05, 0.95], axis=0), color=line.get_color(), alpha=0.2, lw=0)


def _map(figure: Figure, panel: Axes, axes: list[np.ndarray], values: Float[np.ndarray, "x y"], title: str) -> None:
    figure.colorbar(panel.pcolormesh(*axes, values.T, shading="nearest"), ax=panel)
    panel.set(title=title, xlabel="x", ylabel="y", aspect="equal")
