"""Floods over random beds whose features are far shorter than a cell, beside the backwater equation."""

import re
import warnings
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import PchipInterpolator

import torchdg
from experiments.context import Context, Row, panels
from experiments.rivers import river
from experiments.swashes import Column

LENGTH, SLOPE, MANNING, OUTLET_DEPTH = 20_000.0, 1e-4, 0.03, 5.0
BEFORE, AFTER, SETTLED = 4.0, 5.0, 80_000.0
PLACES = np.linspace(0, LENGTH, 4001)


class Outcome(NamedTuple):
    """`error` is the largest anywhere, over the largest rise. `advice` is the cell count in a warning."""

    error: float
    advice: int | None


def random_bed(seed: int, noise: float, steps: float) -> tuple[Column, Column]:
    """Points about 100 m apart, with this much noise, and eight sills or holes of 60 m, up to `steps` high."""
    random = np.random.default_rng(seed)
    features = random.choice(np.arange(3, 198, 2), 8, replace=False) * 100.0
    x = np.unique(np.concatenate([np.linspace(0, LENGTH, 201), features - 30, features + 30]))
    z = random.normal(0, noise, len(x)) * (x < LENGTH) - SLOPE * x
    z[np.isin(x, features)] += random.uniform(-steps, steps, len(features))
    return x, z


def backwater(x: Column, z: Column, discharge: float) -> Column:
    """The depth at `PLACES`, by SciPy, for subcritical flow. It restarts at each point, where the bed has a kink."""
    bed_slope, depths, last = PchipInterpolator(x, z).derivative(), np.empty_like(PLACES), [OUTLET_DEPTH]

    def slope(place: float, depth: Column) -> Column:
        friction = MANNING**2 * discharge**2 / depth ** (10 / 3)
        return (-bed_slope(place) - friction) / (1 - discharge**2 / (9.81 * depth**3))

    for start, stop in pairwise(x[::-1]):
        piece = solve_ivp(slope, (start, stop), last, "DOP853", rtol=1e-10, atol=1e-10, dense_output=True)
        is_inside = (stop <= PLACES) & (start >= PLACES)
        depths[is_inside], last = piece.sol(PLACES[is_inside])[0], piece.y[:, -1]
    return depths


def flood(x: Column, z: Column, cells: int) -> Outcome:
    tables = {"bed": {"x": x, "z": z}, "flood": {"time": np.array([0, 3600]), "discharge": np.array([BEFORE, AFTER])}}
    problem = river(tables, hydrograph="flood.csv", parameters={"downstream_depth": OUTLET_DEPTH, "manning": MANNING})
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = torchdg.Solver(problem, cells=cells).solve(problem.parameters.centre(), SETTLED)
    counts = [int(count) for warning in caught or () for count in re.findall(r"Use (\d+) cells", str(warning.message))]
    before, after = (backwater(x, z, discharge) for discharge in (BEFORE, AFTER))
    error = abs(solution.evaluate(PLACES)[0, 0].numpy() - after).max() / (after - before).max()
    return Outcome(float(error), counts[0] if counts else None)


def run(context: Context) -> None:
    rows: list[Row] = []
    for seed in range(context.size(60, 1)):
        noise, steps = ((0.1, 1.0), (0.3, 1.5), (0.4, 2.0))[seed % 3]
        x, z = random_bed(seed, noise, steps)
        error, advice = flood(x, z, 10)
        rows.append({"seed": seed, "noise": noise, "steps": steps, "error": error, "advised_cells": advice})
        rows[-1]["error_as_advised"] = flood(x, z, advice).error if advice else None
    context.save_table("rough_beds", rows)
    figure, grid = panels(1, 1)
    for is_warned, label in ((False, "no warning"), (True, "warned")):
        chosen = [row for row in rows if bool(row["advised_cells"]) == is_warned]
        grid[0, 0].plot([row["seed"] for row in chosen], [100 * row["error"] for row in chosen], "o", label=label)
    grid[0, 0].axhline(5, color="k", linewidth=1)
    grid[0, 0].set(xlabel="bed", ylabel="largest error, % of the rise", title="cells of 2 km")
    grid[0, 0].legend()
    context.save_figure("rough_beds", figure)
