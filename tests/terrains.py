"""Made-up beds, and rasters written as users' programs write them."""

import numpy as np
import torch

import torchdg
from tests.cases import complaints as river_complaints
from tests.cases import load as load_river

WEST, SOUTH, PIXEL = 612_340.0, 5_123_450.0, 10.0
SLOPE = -2.0 + 0.5 * np.arange(8.0)[:, None] + 0.01 * np.arange(6.0)
"""[x, y]. It is a plane, so each of its points is known."""


def noise(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def centres(count, width=1.0):
    return (torch.arange(count, dtype=torch.float64) + 0.5) * width


def run(problem, end, mu=None, initial=None, **options):
    """On kernels. `end` is a time, or several."""
    mu = problem.parameters.centre() if mu is None else mu
    times = end if isinstance(end, list) else [end]
    solution = torchdg.Solver(problem, **{"compile": "on"} | options).solve(mu, times=times, initial=initial)
    assert solution.ok.all() and (solution.path == "C" or not times[-1] or "compile" in options)
    return solution


def ascii_grid(values=SLOPE, west=WEST, south=SOUTH, pixel=PIXEL):
    header = f"ncols {len(values)}\nnrows {len(values[0])}\nxllcorner {west}\nyllcorner {south}\ncellsize {pixel}\n"
    rows = (" ".join(f"{value:.10g}" for value in row) for row in np.nan_to_num(values, nan=-9999).T[::-1])
    return header + "NODATA_value -9999\n" + "\n".join(rows) + "\n"


def _keys(files, keys):
    usual = {"bottom": None, "parameters": None, "terrain": "land.asc", "initial_level": 0}
    return {"land.asc": ascii_grid()} | (files or {}), usual | keys


def load(files=None, **keys):
    files, keys = _keys(files, keys)
    return load_river(files, **keys)


def complaints(files=None, **keys):
    files, keys = _keys(files, keys)
    return river_complaints(files, **keys)


def bed_of(problem, x, y, **options):
    points = [[WEST + a, SOUTH + b] for a, b in zip(x, y, strict=True)]
    return torchdg.Solver(problem, **options).solve(problem.parameters.centre(), 0.0).fields(points)["bed"].tolist()
