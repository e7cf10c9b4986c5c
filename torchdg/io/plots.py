"""Figures of solutions, gains and priors. They use no pyplot, so no global state and no screen."""

import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from jaxtyping import Float
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from torchdg.equations.point import expand
from torchdg.errors import InputError
from torchdg.files import PathLike, atomic_path, check_writable
from torchdg.io.results import grid_values
from torchdg.priors.network import Prior
from torchdg.problems.base import steady_fields
from torchdg.problems.parameters import ensemble, survey
from torchdg.solution import Solution, mesh_of

if TYPE_CHECKING:
    from torchdg.studies.gains import GainStatistics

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


def solution_figure(solution: Solution, position: float | None) -> Figure:
    """In 1D, the mean and the 5–95% band of the sound samples, along x or in time. In 2D, maps of the mean."""
    variables, (mesh, _) = solution.problem.equation.variables, mesh_of(solution)
    ok, times = solution.ok.cpu().numpy(), solution.times.cpu().numpy()
    if not ok.any():
        raise InputError("every sample failed, so there is nothing to plot")
    if position is not None and mesh.dimension == 2:
        raise InputError("a history at one position is for 1D problems")
    axes, values = grid_values(solution, None if position is None else [position])
    values = values[ok]
    summary = f"mean{' and 5–95% band' * (mesh.dimension == 1)} of {len(values)} samples" if len(values) > 1 else ""
    rows = 2 if mesh.dimension == 2 and len(values) > 1 else 1
    figure, panels = _grid(rows, len(variables))
    for index, (name, panel) in enumerate(zip(variables, panels[0], strict=True)):
        if mesh.dimension == 2:
            final = values[:, -1, index]
            _map(figure, panel, axes, final.mean(axis=0), f"{name} at t = {times[-1]:g}")
            if rows == 2:
                _map(figure, panels[1, index], axes, final.std(axis=0), f"standard deviation of {name}")
        elif position is not None:
            _band(panel, times, values[:, :, index, 0], None)
            panel.set(xlabel="time", ylabel=f"{name} at x = {position:g}")
        else:
            for moment in np.unique(np.linspace(len(times) - 1, 0, min(len(times), _MAX_CURVES)).round().astype(int)):
                _band(panel, axes[0], values[:, moment, index], f"t = {times[moment]:g}")
            panel.set(xlabel="x", ylabel=name)
            panels[0, 0].legend(fontsize="small")
    figure.suptitle(": ".join(filter(None, (solution.problem.name, summary))))
    return figure


def gains_figure(statistics: "GainStatistics") -> Figure:
    """Above, each variable's gains by basis and degree. Below, each sample's smallest gain over pairs of μ."""
    problem, gains = statistics.problem, {key: row.numpy() for key, row in statistics.gains.items()}
    smallest = np.min(list(gains.values()), axis=0)
    shown = np.flatnonzero(np.isfinite(smallest))[:_MAX_DOTS]
    if not len(shown):
        raise InputError("every sample failed, so there is nothing to plot")
    mu = dict(zip(problem.parameters.names, statistics.mu.numpy()[shown].T, strict=True))
    varied = [name for name, values in mu.items() if np.ptp(values) > 0] or list(mu)[:1]
    pairs = list(itertools.combinations(varied, 2))[:6]
    columns = max(1, min(3, len(pairs)))
    rows = -(-max(1, len(pairs)) // columns)
    width = 4.2 * max(2, columns, len(problem.equation.variables))
    figure = Figure(figsize=(width, 3.8 + 3.2 * rows), layout="constrained")
    top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[3.8, 3.2 * rows])[:, 0]

    bases, degrees = list(dict.fromkeys(key[0] for key in gains)), list(dict.fromkeys(key[1] for key in gains))
    panels = top.subplots(1, len(problem.equation.variables), squeeze=False)[0]
    for variable, panel in zip(problem.equation.variables, panels, strict=True):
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
    top.suptitle(f"{problem.name}: minimum, quartiles and maximum over {len(statistics.mu):,} samples")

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


@torch.no_grad()
def prior_figure(prior: Prior) -> Figure:
    """The prior and its error along x, at the centre and some corners of the box. In 2D, along the diagonal."""
    problem, device = prior.problem, prior.network.input_centre.device
    mu = survey(problem.parameters)[[0, 1, 2, min(16, 2 ** len(problem.parameters))]].to(device)
    lines = [torch.linspace(*bounds, 200, dtype=torch.float64, device=device)[:, None] for bounds in problem.intervals]
    at = ensemble(problem.parameters, mu).replace(**dict(zip("xy", lines, strict=False)))
    x, variables = lines[0].cpu().numpy(), problem.equation.variables
    figure, panels = _grid(2, len(variables))
    for index, (values, exact) in enumerate(zip(expand(prior(at), at), steady_fields(problem, at), strict=True)):
        panels[0, index].plot(x, values.cpu().numpy(), label=[problem.parameters.describe(row) for row in mu])
        panels[0, index].set(title=f"prior of {variables[index]}")
        panels[1, index].semilogy(x, (values - exact).abs().clamp(min=1e-17).cpu().numpy())
        panels[1, index].set(title="error against the reference", xlabel="x")
    panels[0, 0].legend(fontsize="x-small")
    return figure


def _grid(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(max(6.0, 4.6 * columns), 3.7 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def _band(panel: Any, x: np.ndarray, values: Float[np.ndarray, "sample point"], label: str | None) -> None:
    (line,) = panel.plot(x, values.mean(axis=0), label=label, marker="o" if len(x) == 1 else None)
    if len(values) > 1:
        panel.fill_between(x, *np.quantile(values, [0.05, 0.95], axis=0), color=line.get_color(), alpha=0.2, lw=0)


def _map(figure: Figure, panel: Any, axes: list[np.ndarray], values: Float[np.ndarray, "x y"], title: str) -> None:
    figure.colorbar(panel.pcolormesh(*axes, values.T, shading="nearest"), ax=panel)
    panel.set(title=title, xlabel="x", ylabel="y", aspect="equal")
