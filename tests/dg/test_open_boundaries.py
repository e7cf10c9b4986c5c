"""A wave leaves through a `ZeroGradient` side, and under 2% of it stays."""

import pytest
import torch
from scipy.optimize import brentq

import torchdg
from tests.helpers import close

HEIGHT = 0.1


class Sound(torchdg.Equation):
    """On a wind."""

    variables = ("p", "v")

    def flux(self, u, at, axis):
        return 0.5 * u[0] + 4 * u[1], u[0] + 0.5 * u[1]

    def wave_speeds(self, u, at, axis):
        return -1.5, 2.5


def hump(at):
    return HEIGHT * (-2 * ((at.x - 4) ** 2 + ((at.y - 5) ** 2 if "y" in at else 0))).exp()


def open_box(law, dimension=1):
    class Box(torchdg.Problem):
        equation = law
        domain = (0.0, 10.0) if dimension == 1 else ((0.0, 10.0), (0.0, 10.0))
        parameters = torchdg.ParameterBox(manning=0.05)
        boundaries = torchdg.ZeroGradient()

    return Box()


def solved(problem, initial, final_time, **options):
    solver = torchdg.Solver(problem, **{"cells": 20, "basis": "polynomial", "compile": "on"} | options)
    solution = solver.solve([0.05], final_time, initial=initial)
    assert solution.ok and solution.path == "C"
    return solution.cell_averages()[0, 0]


WATER = torchdg.ShallowWater()
FLOWS = {
    "lake": (WATER, lambda at: (1.0, 0.0)),
    "current": (WATER, lambda at: (1.0, 1.5)),
    "slope": (torchdg.ShallowWater(lambda at: (0.05,)), lambda at: (1 - 0.05 * at.x, 0.0)),
    "gas": (torchdg.Euler(dimension=1, gravity=0), lambda at: (1.0, 0.4, 2.5)),
    "sound": (Sound(), lambda at: (0.0, 0.0)),
    "2D": (torchdg.ShallowWater(dimension=2), lambda at: (1.0, 0.0, 0.0)),
}


@pytest.mark.parametrize(
    ("flow", "options"),
    [
        *(("lake", {"degree": degree}) for degree in (0, 1, 3, 5)),
        ("lake", {"flux": "hll", "limiters": "shock"}),
        ("slope", {"basis": "additive", "prior": FLOWS["slope"][1], "degree": 1}),
        *((flow, {}) for flow in ("current", "slope", "gas", "sound")),
        ("2D", {"degree": 1}),
    ],
)
@pytest.mark.slow
def test_a_hump_leaves(flow, options):
    equation, calm = FLOWS[flow]
    problem = open_box(equation, 2 if flow == "2D" else 1)
    after = solved(problem, lambda at: (calm(at)[0] + hump(at), *calm(at)[1:]), 30, **options)
    close(after[0], solved(problem, calm, 0.01, **options)[0], 0.02 * HEIGHT)


@pytest.mark.parametrize("low", [0.9, 0.5, 0.25])
def test_a_dam_break_leaves_its_middle_state(low):
    middle = brentq(lambda h: 2 * (1 - h**0.5) - (h - low) * ((1 / h + 1 / low) / 2) ** 0.5, low, 1)
    after = solved(
        open_box(WATER), lambda at: (torch.where(at.x < 5, 1.0, low), 0.0), 30, cells=40, flux="hll", limiters="shock"
    )
    close(after[0], middle, 0.02 * (1 - low))


def test_friction_slows_a_uniform_flow_as_if_there_were_no_boundaries():
    after = solved(open_box(torchdg.ShallowWater(friction=True)), lambda at: (1.0, 1.0), 20)
    close(after, torch.tensor([[1], [1 / (1 + 9.81 * 0.05**2 * 20)]], dtype=torch.float64), 1e-8)
