"""The Monai valley tank, a 1:400 model of the 1993 Okushiri tsunami. `--monai` names the folder of its data.

They were measured by CRIEPI (M. Matsuyama and H. Tanaka, Proc. Int. Tsunami Symposium 2001), and published for the
2004 Long-Wave Runup workshop. The table of run-ups is Y. Yamazaki's (2009). They have no open licence.
"""

import json
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float

import torchdg
from experiments.context import Context, Row, panels

MANNING = 0.01  # the handbook's value for a smooth, painted surface
SPACING, FINAL_TIME = 0.014, 22.5
GAUGES = {"5": (4.521, 1.196), "7": (4.521, 1.696), "9": (4.521, 2.196)}
GULLY = (5.0, 5.3), (1.75, 2.0)
WET = 1e-3  # m

Levels = Float[np.ndarray, "time gauge"]


class Tank(NamedTuple):
    bed: Float[np.ndarray, "x y"]
    """At nodes, from (0, 0)."""
    wave: Float[np.ndarray, "row 2"]
    times: Float[np.ndarray, " time"]
    measured: Levels

    def errors_in_mm(self, levels: Levels) -> Row:
        return {
            f"error_mm_{name}": float(e)
            for name, e in zip(GAUGES, 1e3 * abs(levels - self.measured).mean(0), strict=True)
        }


def read_tank(folder: Path) -> Tank:
    records = np.loadtxt(folder / "output_ch5-7-9.txt", skiprows=1)
    records = records[records[:, 0] <= FINAL_TIME]
    bed = np.loadtxt(folder / "Benchmark_2_Bathymetry.asc", skiprows=6)[::-1].T
    return Tank(bed, np.loadtxt(folder / "Benchmark_2_input.txt", skiprows=1), records[:, 0], records[:, 1:] / 100)


def as_case(tank: Tank) -> torchdg.Problem:
    """Each pixel is the mean of the four nodes around it."""
    pixels = (tank.bed[:-1, :-1] + tank.bed[1:, :-1] + tank.bed[:-1, 1:] + tank.bed[1:, 1:]) / 4
    header = f"ncols {pixels.shape[0]}\nnrows {pixels.shape[1]}\nxllcorner 0\nyllcorner 0\ncellsize {SPACING}"
    case = {
        "equation": "shallow-water",
        "terrain": "bed.asc",
        "initial_level": 0.0,
        "sides": {"left": {"level": "wave.csv"}},
        "parameters": {"manning": MANNING},
    }
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "bed.asc"), pixels.T[::-1], header=header, comments="")
        np.savetxt(Path(folder, "wave.csv"), tank.wave, delimiter=",", header="time,level", comments="")
        Path(folder, "case.yaml").write_text(json.dumps(case))
        return torchdg.get_problem(Path(folder, "case.yaml"))


def solve(problem: torchdg.Problem, tank: Tank, pixels_per_cell: int, mode: str = "on") -> torchdg.Solution:
    cells = [round((nodes - 1) / pixels_per_cell) for nodes in tank.bed.shape]
    return torchdg.Solver(problem, cells=cells, compile=mode).solve(
        problem.parameters.centre(), times=tank.times.tolist()
    )


def levels_at(solution: torchdg.Solution, points: Float[np.ndarray, "point 2"]) -> tuple[Levels, Levels]:
    """And the depths."""
    depths = solution.history(points)[0, :, 0]
    return (solution.fields(points)["bed"] + depths).numpy(), depths.numpy()


def run_up(solution: torchdg.Solution) -> float:
    """The highest ground in the gully that was ever under 1 mm of water."""
    points = torch.cartesian_prod(*(torch.arange(low, high, SPACING / 4).double() for low, high in GULLY)).numpy()
    levels, depths = levels_at(solution, points)
    return float((levels - depths)[depths > WET].max())


def run(context: Context) -> None:
    if context.monai is None:
        print("monai: skipped. Name the folder of its data with --monai")
        return
    tank = read_tank(context.monai)
    problem, (figure, grid), rows = as_case(tank), panels(3, 1, height=2.2, sharex=True), list[Row]()
    for pixels_per_cell in context.size([4, 2, 1], [80]):
        solution = solve(problem, tank, pixels_per_cell, context.size("on", "off"))
        levels, size = levels_at(solution, np.array(list(GAUGES.values())))[0], SPACING * pixels_per_cell
        rows.append({"cell_m": size, **tank.errors_in_mm(levels), "run_up_m": run_up(solution)})
        rows[-1]["volume_error"] = float(solution.volume_balance().error.abs().max())
        for panel, line in zip(grid.flat, levels.T, strict=True):
            panel.plot(tank.times, 100 * line, label=f"cells of {100 * size:.1f} cm", linewidth=1)
    for panel, name, line in zip(grid.flat, GAUGES, tank.measured.T, strict=True):
        panel.plot(tank.times, 100 * line, "k:", label="measured by CRIEPI")
        panel.set(ylabel=f"gauge {name} (cm)")
    grid[0, 0].legend()
    grid[-1, 0].set(xlabel="time (s)")
    context.save_table("monai", rows)
    context.save_figure("monai", figure)
