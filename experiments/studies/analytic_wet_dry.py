"""The dry and the rainy cases of SWASHES, each on a row of meshes."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import torchdg
from experiments.context import Context, Row, panels
from experiments.swashes import Column, relative_error, swashes

G = 9.81
POINTS, POINTS_IN_2D, PIXELS = 4000, 300, 100_000
THACKER_SPEED, THACKER_TIME = 0.5 * math.sqrt(0.2 * G), 6 * math.pi / math.sqrt(0.2 * G)

Initial = Callable[[torchdg.Point], tuple[Tensor | float, ...]]
SetUp = tuple[torchdg.Terrain, float, Initial | None]
"""The problem, the final time, and the initial state if that is no still water."""


def emerged_bump() -> SetUp:
    return torchdg.Terrain(lambda at: (0.2 - 0.05 * (at.x - 10) ** 2).relu(), (0, 25), initial_level=0.1), 100, None


def ritter() -> SetUp:
    return torchdg.Terrain(0.0, (0, 10), initial_level=lambda at: 0.005 * (at.x < 5)), 6, None


def thacker() -> SetUp:
    problem = torchdg.Terrain(lambda at: 0.5 * ((at.x - 2) ** 2 - 1), (0, 4), initial_level=lambda at: 0.875 - at.x / 2)
    return problem, 10 * math.pi / math.sqrt(G), None


def sampson() -> SetUp:
    depth, radius, speed, drag = 10, 3000, 5, 0.001
    frequency = math.sqrt(8 * G * depth / radius**2 - drag**2) / 2
    rise = (radius * speed / G) ** 2 * (drag**2 / 4 - frequency**2) / (8 * depth) - speed**2 / (4 * G)
    problem = torchdg.Terrain(
        lambda at: depth * ((at.x - 5000) / radius) ** 2,
        (0, 10_000),
        initial_level=lambda at: depth + rise - speed * frequency / G * (at.x - 5000),
        drag=drag,
    )
    return problem, 6000, None


def bowl(x: Any, y: Any) -> Any:
    return 0.1 * ((x - 2) ** 2 + (y - 2) ** 2 - 1)


def tilted_depth(x: Any, y: Any) -> Any:
    """Thacker's planar case, at the start and after each period."""
    return (0.1 * (x - 2.25) - bowl(x, y)).clip(min=0)


def thacker_in_2d() -> SetUp:
    def initial(at: torchdg.Point) -> tuple[Tensor | float, ...]:
        return tilted_depth(at.x, at.y), 0.0, THACKER_SPEED * tilted_depth(at.x, at.y)

    return torchdg.Terrain(lambda at: bowl(at.x, at.y), ((0, 4), (0, 4))), THACKER_TIME, initial


def subcritical_rain() -> SetUp:
    bed = swashes("1 2 4 2", PIXELS)[3]
    sides = {"left": torchdg.Inflow(1.0), "right": torchdg.WaterLevel(1.5 * bed[-1] - 0.5 * bed[-2] + 0.748324)}
    return torchdg.Terrain(bed, (0, 1000), sides=sides, rain=0.001, manning=0.033), 4000, None


def supercritical_rain() -> SetUp:
    sides = {"left": torchdg.Dirichlet(lambda at: (0.741514, 2.5)), "right": torchdg.ZeroGradient()}
    return torchdg.Terrain(swashes("1 2 4 4", PIXELS)[3], (0, 1000), sides=sides, rain=0.001, manning=0.04), 1500, None


class Case(NamedTuple):
    code: str
    set_up: Callable[[], SetUp]
    meshes: tuple[int, ...] = (50, 100, 200, 400)


CASES = {
    "lake with an emerged bump": Case("1 1 1 5", emerged_bump),
    "Ritter's dam break": Case("1 3 1 2", ritter),
    "Thacker, 1D": Case("1 4 1 1", thacker),
    "Sampson, with friction": Case("1 4 2 1", sampson),
    "rain, subcritical": Case("1 2 4 2", subcritical_rain),
    "rain, supercritical": Case("1 2 4 4", supercritical_rain),
    "Thacker, 2D": Case("2 1 1 2", thacker_in_2d, (25, 50, 100)),
}


def depths(case: Case, cells: int, **scheme: Any) -> tuple[Column, Column, Column, torchdg.Solution]:
    """The points, our depth there, the analytic one, and the solution."""
    problem, final_time, initial = case.set_up()
    solution = torchdg.Solver(problem, cells=cells, **scheme).solve([0.0], final_time, initial=initial)
    counts = [POINTS] if problem.dimension == 1 else [POINTS_IN_2D] * 2
    *axes, exact = swashes(case.code, *counts)[: len(counts) + 1]
    points = torch.from_numpy(np.stack(axes, axis=1))
    return points.numpy(), solution.evaluate(points)[0, 0].numpy(), exact, solution


def run(context: Context) -> None:
    figure, grid = panels(2, 4)
    rows: list[Row] = []
    for name, panel in zip(context.size(list(CASES), ["Ritter's dam break"]), grid.flat, strict=False):
        case, errors = CASES[name], []
        for index, cells in enumerate(meshes := context.size(case.meshes, (10,))):
            points, ours, exact, solution = depths(case, cells, compile=context.size("on", "off"))
            errors.append(relative_error(ours, exact))
            order = math.log2(errors[-2] / errors[-1]) if index and errors[-1] > 1e-6 else None
            volume = float(solution.volume_balance().error.abs().max())
            rows.append({"case": name, "cells": cells, "error": errors[-1], "order": order, "volume_error": volume})
            if not index:
                line = points[:, -1] == points[len(points) // 2 + POINTS_IN_2D // 2, -1] if case.code[0] == "2" else ...
                panel.plot(points[line, 0], exact[line], "k-", label="SWASHES", linewidth=1)
                panel.plot(points[line, 0], ours[line], "C1--", label="torchdg")
                panel.set(title=f"{name}, {cells} cells", xlabel="x (m)", ylabel="depth (m)")
        if errors[-1] > 1e-6:
            grid[-1, -1].loglog(meshes, errors, "o-", label=name)
    grid[0, 0].legend()
    grid[-1, -1].set(xlabel="cells per axis", ylabel="relative L¹ error")
    grid[-1, -1].set_xticks(counts := [25, 50, 100, 200, 400], counts)
    grid[-1, -1].set_xticks([], minor=True)
    grid[-1, -1].legend(fontsize="x-small")
    context.save_table("analytic_wet_dry", rows)
    context.save_figure("analytic_wet_dry", figure)
