"""What a plot of a solution shows, and in which kind of figure."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from torch import Tensor

from torchdg.equations.point import AXES
from torchdg.errors import InputError
from torchdg.files import PathLike
from torchdg.places import gauges_of, grid_points
from torchdg.problems.base import Problem
from torchdg.problems.legends import legend_of
from torchdg.problems.readings import Reading
from torchdg.writers.curves import histories, profiles, spread_moments
from torchdg.writers.data import Line, Picture, Shown
from torchdg.writers.maps import solution_maps
from torchdg.writers.plots import check_plot_path, save_animation, save_figure

_MOST_FRAMES = 200


def draw(
    path: PathLike,
    problem: Problem,
    read: Callable[[Float[np.ndarray, "point axis"], Sequence[int]], Reading],
    axes: list[Line],
    times: list[float],
    ok: Bool[Tensor, " sample"],
    gauges: Any,
    show: str | Sequence[str] | None,
    deviation: bool,
) -> None:
    """`read` gives the solution at some points, at some of the times."""
    moves = check_plot_path(path, may_move=gauges is None).suffix.lower() == ".gif"
    if not ok.any():
        raise InputError("every sample failed, so there is nothing to plot")
    if moves and len(times) < 2:
        raise InputError("an animation needs several times: give solve its `times`, or the command --snapshots")
    places = {} if gauges is None else gauges_of(problem, gauges)
    if places or moves:
        moments = list(range(len(times)))[:: 1 if places else -(-len(times) // _MOST_FRAMES)]
    else:
        moments = spread_moments(len(times)) if problem.dimension == 1 else [len(times) - 1]
    reading = read(np.array(list(places.values())) if places else grid_points(axes), moments)
    shape = [len(places)] if places else [len(line) for line in axes]

    def values(name: str, is_deviation: bool = False) -> Float[np.ndarray, "sample time *point"]:
        return reading.quantity(name, deviation=is_deviation)[ok].unflatten(-1, shape).numpy()

    is_water = {"h", "bed", "level"} <= reading.results().keys()
    if show is not None:
        wanted = [(name, deviation) for name in ([show] if isinstance(show, str) else show)]
    else:
        wanted = _usual(problem, is_water, bool(places), deviation)
    # A profile of the bed would only hide what was asked for. On a map, it shows where that is.
    has_bed = is_water and not places and (problem.dimension == 2 or (show is None and not deviation))
    picture = Picture(
        title=problem.name,
        legend=legend_of(problem),
        axes=dict(zip(AXES, axes, strict=False)),
        gauges=list(places),
        times=np.array(times)[moments],
        shown=[Shown(name, flag, values(name, flag)) for name, flag in wanted],
        bed=values("bed")[:, 0].mean(axis=0) if has_bed else None,
        depth=values("h") if has_bed else None,
    )
    if places:
        return save_figure(histories(picture), path)
    if moves:
        each = range(len(moments))
        frames = solution_maps(picture, each) if problem.dimension == 2 else (profiles(picture, n) for n in each)
        return save_animation(frames, path)
    save_figure(next(solution_maps(picture, [-1])) if problem.dimension == 2 else profiles(picture), path)


def _usual(problem: Problem, is_water: bool, at_gauges: bool, deviation: bool) -> list[tuple[str, bool]]:
    """Each name, and whether its deviation is drawn."""
    if is_water and problem.dimension == 2:
        if at_gauges or deviation:
            return [("level", deviation), *[("h", False)] * (not deviation), ("speed", False)]
        return [("h", False), ("level", True), ("speed", False)]
    names = [*["level"] * (is_water and at_gauges and not deviation), *problem.equation.variables]
    return [(name, deviation) for name in names]
