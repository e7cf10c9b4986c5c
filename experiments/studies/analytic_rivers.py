"""YAML cases against the steady rivers of SWASHES: through critical depth, with jumps, and with a varying width.

Each is met twice: by the case's steady state, and by the time stepping. That starts from the steady state of a lower
discharge, which is also its prior, and must settle on the answer once the inflow has risen.
"""

from typing import NamedTuple

import numpy as np

import torchdg
from experiments.context import Context, Row, panels
from experiments.rivers import river
from experiments.swashes import Column, relative_error, swashes

FIRST_DISCHARGE = 0.8  # of the true one
FINE, EVERY = 100_000, 100  # the program integrates the bed on its grid, so it needs far more points than are kept


class Case(NamedTuple):
    code: str
    parameters: dict[str, float]
    settling_time: float


CASES = {
    "MacDonald, subcritical": Case("1 2 1 2", {"discharge": 2, "manning": 0.033, "downstream_depth": 0.748324}, 4000),
    "bump, transcritical": Case("1 1 1 2", {"discharge": 1.53, "downstream_depth": 0.66}, 150),
    "bump, with a jump": Case("1 1 1 3", {"discharge": 0.18, "downstream_depth": 0.33}, 400),
    "MacDonald, transcritical": Case("1 2 1 6", {"discharge": 2, "manning": 0.0218}, 3000),
    "MacDonald, with a jump": Case(
        "1 2 1 8", {"discharge": 2, "manning": 0.0218, "upstream_depth": 0.543791, "downstream_depth": 1.33475}, 3000
    ),
    "narrows, subcritical": Case("1.5 1 1 1", {"discharge": 20, "manning": 0.03, "downstream_depth": 0.902021}, 1000),
    "narrows, supercritical": Case("1.5 1 1 2", {"discharge": 20, "manning": 0.03, "upstream_depth": 0.503369}, 400),
    "narrows, transcritical": Case("1.5 1 1 3", {"discharge": 20, "manning": 0.03}, 600),
    "narrows, with a jump": Case(
        "1.5 1 1 4", {"discharge": 20, "manning": 0.03, "upstream_depth": 0.7, "downstream_depth": 1.49924}, 1000
    ),
}


def analytic(case: Case) -> tuple[dict[str, Column], Column]:
    """The survey, and the depth at its points."""
    x, depth, *others = swashes(case.code, FINE)[:, np.r_[0:FINE:EVERY, FINE - 1]]
    if case.code.startswith("1.5"):
        return {"x": x, "z": others[0], "width": 10 - 5 * np.exp(-10 * (x / 200 - 0.5) ** 2)}, depth
    return {"x": x, "z": others[1]}, depth


def depth_of(case: Case, *, settled: bool, cells: int = 100) -> Column:
    bed, discharge = analytic(case)[0], case.parameters["discharge"]
    first = FIRST_DISCHARGE * discharge if settled else discharge
    flood = {"time": [0, case.settling_time / 20], "discharge": [first, discharge]}
    outlet = {} if "downstream_depth" in case.parameters else {"outlet": "critical"}
    parameters = case.parameters | {"discharge": first}
    problem = river({"bed": bed, "flood": flood}, hydrograph="flood.csv", parameters=parameters, **outlet)
    solution = torchdg.Solver(problem, cells=cells).solve(problem.parameters.centre(), case.settling_time * settled)
    return solution.evaluate(bed["x"])[0, 0].numpy()


def run(context: Context) -> None:
    figure, grid = panels(3, 3)
    rows: list[Row] = []
    for name, panel in zip(context.size(list(CASES), ["narrows, supercritical"]), grid.flat, strict=False):
        bed, exact = analytic(CASES[name])
        steady, settled = (depth_of(CASES[name], settled=flag, cells=context.size(100, 10)) for flag in (False, True))
        panel.plot(bed["x"], exact, "k-", label="SWASHES", linewidth=1)
        panel.plot(bed["x"], settled, "C1--", label="torchdg, settled")
        panel.set(title=name, xlabel="x (m)", ylabel="depth (m)")
        rows.append({"case": name, "steady": relative_error(steady, exact), "settled": relative_error(settled, exact)})
    grid[0, 0].legend()
    context.save_table("analytic_rivers", rows)
    context.save_figure("analytic_rivers", figure)
