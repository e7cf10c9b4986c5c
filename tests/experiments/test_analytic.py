"""Against the solutions that the `swashes` package prints, on coarser meshes than those of docs/results.md."""

import pytest

import torchdg
from experiments.studies.analytic import CASES, Bump, against, relative_error

LINEAR = {"degree": 1, "cfl": 0.3}


@pytest.mark.parametrize(
    ("name", "effort", "scheme", "tolerance"),
    [
        ("lake at rest", 0.25, {}, 1e-7),  # the seven digits that are printed
        ("transcritical bump", 0.5, LINEAR, 1e-3),
        ("transcritical bump with a shock", 0.5, {}, 1e-2),
        ("Stoker's dam break", 1, {}, 1e-2),
        ("MacDonald's channel", 0.2, {}, 1e-4),
    ],
)
def test_the_depth_is_the_analytic_one(name, effort, scheme, tolerance):
    assert relative_error(CASES[name](effort, **scheme)) < tolerance


def test_the_subcritical_bump_from_its_integrated_steady_state_has_all_seven_digits():
    class Subcritical(Bump):
        anchor, breakpoints = "right", (8, 12)
        parameters = torchdg.ParameterBox(discharge=4.42, level=2.0)

        def boundary_value(self, at):
            return at.level, at.discharge

    problem = Subcritical()
    solution = torchdg.Solver(problem, cells=25).solve([4.42, 2.0], 1.0, initial=problem.steady_state)
    _, ours, exact = against(solution, 1, 1)
    assert abs(ours - exact).max() < 6e-7
