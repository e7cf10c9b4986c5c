"""Against the solutions that the `swashes` package prints. Each check fails once its term is taken out."""

import pytest

import torchdg
from experiments.studies import analytic_rivers
from experiments.studies.analytic import CASES, Bump, against
from experiments.swashes import relative_error
from torchdg.models.shallow_water.river.hydraulics import ChannelFlow

LINEAR = {"degree": 1, "cfl": 0.3}
NO_BED = (torchdg.ShallowWater, "source", lambda self, u, at: (0.0, 0.0))
NO_PRESSURE = (torchdg.ShallowWater, "flux", lambda self, u, at, axis: (u[1], u[1] ** 2 / u[0]))
NO_FRICTION = (ChannelFlow, "source", lambda self, u, at: (0.0, 0.0))
NO_BED_IN_SURFACE = (ChannelFlow, "product_variables", lambda self, u, at: (u[0],))
NO_WIDENING = (ChannelFlow, "flux", lambda self, u, at, axis: (u[1], u[1] ** 2 / (10 * u[0])))
NO_BANKS = (ChannelFlow, "_drag", lambda self, u, at: 9.81 * at.manning**2 * u[1].abs() / (at.width * u[0] ** (7 / 3)))


@pytest.mark.parametrize(
    ("name", "effort", "scheme", "tolerance", "broken"),
    [
        ("lake at rest", 0.25, {}, 1e-7, NO_BED),  # the seven digits that are printed
        ("subcritical bump", 0.5, LINEAR, 1e-3, NO_BED),
        ("transcritical bump", 0.5, LINEAR, 1e-3, NO_BED),
        ("transcritical bump with a shock", 0.5, {}, 1e-2, NO_BED),
        ("Stoker's dam break", 1, {}, 1e-2, NO_PRESSURE),
    ],
)
@pytest.mark.slow
def test_the_depth_is_the_analytic_one(name, effort, scheme, tolerance, broken, monkeypatch):
    assert relative_error(*CASES[name](effort, **scheme)[1:]) < tolerance
    monkeypatch.setattr(*broken)
    assert relative_error(*CASES[name](effort, **scheme)[1:]) > 2 * tolerance


@pytest.mark.parametrize("settled", [False, True])
@pytest.mark.parametrize("name", analytic_rivers.CASES)
@pytest.mark.slow
def test_a_river_has_the_analytic_depth(name, settled):
    case = analytic_rivers.CASES[name]
    error = relative_error(analytic_rivers.depth_of(case, settled=settled), analytic_rivers.analytic(case)[1])
    assert error < (5e-3 if "jump" in name else 1e-4)


@pytest.mark.filterwarnings("ignore::torchdg.TorchDGWarning")
@pytest.mark.parametrize(
    ("name", "broken"),
    [
        ("MacDonald, subcritical", NO_FRICTION),
        ("bump, transcritical", NO_BED_IN_SURFACE),
        ("narrows, subcritical", NO_WIDENING),
        ("narrows, subcritical", NO_BANKS),
    ],
)
@pytest.mark.slow
def test_a_river_that_lacks_a_term_settles_elsewhere(name, broken, monkeypatch):
    monkeypatch.setattr(*broken)
    case = analytic_rivers.CASES[name]
    assert (
        relative_error(analytic_rivers.depth_of(case, settled=True, cells=25), analytic_rivers.analytic(case)[1]) > 1e-3
    )


@pytest.mark.slow
def test_the_integrated_steady_state_of_the_subcritical_bump_has_all_seven_digits():
    class Subcritical(Bump):
        anchor, breakpoints = "right", (8, 12)
        parameters = torchdg.ParameterBox(discharge=4.42, level=2.0)

        def boundary_value(self, at):
            return at.level, at.discharge

    problem = Subcritical()
    _, ours, exact = against(torchdg.Solver(problem).solve([4.42, 2.0], 0.0, initial=problem.steady_state), 1, 1)
    assert abs(ours - exact).max() < 6e-7
