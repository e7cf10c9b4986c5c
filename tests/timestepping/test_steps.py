"""The length of a step, where the wave speeds say nothing of it; and data that change in time."""

import math

import pytest
import torch

import torchdg
from tests.helpers import Transport, close, f64

pytestmark = pytest.mark.filterwarnings("error::torchdg.TorchDGWarning")
PATHS = ["off", pytest.param("on", marks=pytest.mark.slow)]


def scalar(flux=None, speed=None, source=None, start=lambda at: 0.0, sides=None):
    """On (0, 1), with a parameter `a`. By default nothing moves, and the ends are joined."""

    class Law(torchdg.Equation):
        variables = ("u",)

        def flux(self, u, at, axis):
            return (flux(u[0], at) if flux else 0.0,)

        def wave_speeds(self, u, at, axis):
            return (speed(u[0], at) if speed else 0.0,) * 2

        def source(self, u, at):
            return (source(u[0], at) if source else 0.0,)

    class Line(torchdg.Problem):
        equation, domain, parameters = Law(), (0.0, 1.0), torchdg.ParameterBox(a=(0.5, 1.5))
        boundaries = sides or torchdg.Periodic()

        def initial_state(self, at):
            return (start(at),)

    return Line()


def burgers(**rest):
    return scalar(lambda u, at: u**2 / 2, lambda u, at: u, **rest)


def inflow(value):
    return {"left": torchdg.Dirichlet(value), "right": torchdg.ZeroGradient()}


def total(solution):
    assert solution.ok.all()
    return solution.cell_averages()[:, -1, 0].mean(dim=-1)


@pytest.mark.parametrize("compile", PATHS)
@pytest.mark.slow
def test_a_flow_pushed_from_rest_reaches_its_steady_state(compile):
    problem = burgers(source=lambda u, at: at.a * torch.sin(2 * math.pi * at.x))
    solution = torchdg.Solver(problem, cells=30, degree=1, limiters="shock", compile=compile).solve([1.0], 3.0)
    close(solution.evaluate([0.25]), math.sqrt(2 / math.pi) * math.sin(math.pi / 4), 3e-3)


@pytest.mark.slow
def test_an_inflow_that_rises_from_zero_comes_in_whole():
    problem = burgers(sides=inflow(lambda at: (at.t / 0.1).clamp(max=1.0)))
    solver = torchdg.Solver(problem, cells=40, degree=1, basis="polynomial", limiters="shock")
    close(total(solver.solve([1.0], 0.5)), 0.1 / 6 + 0.4 / 2, 2e-3)


@pytest.mark.parametrize("compile", PATHS)
@pytest.mark.parametrize("degree", [0, 1, 2, 3])
def test_no_step_crosses_a_jump_in_the_source(degree, compile):
    problem = scalar(source=lambda u, at: torch.where((at.t > 0.3 * at.a) & (at.t < 0.31 * at.a), 100.0, 0.0))
    solution = torchdg.Solver(problem, cells=4, degree=degree, compile=compile).solve([[0.5], [1.0], [1.4]], 1.0)
    close(total(solution), [0.5, 1.0, 1.4], 1e-9)
    assert solution.steps.max() < 10


@pytest.mark.slow
def test_a_brief_pulse_in_one_cell_is_not_missed():
    def source(u, at):
        return torch.exp(-(((at.t - 0.41) / 0.005) ** 2)) * ((at.x - 0.5 * at.a).abs() < 0.05)

    solution = torchdg.Solver(scalar(source=source), cells=20).solve([[0.5], [1.5]], 1.0)
    close(total(solution) / (0.1 * 0.005 * math.sqrt(math.pi)), 1.0, 1e-3)


def test_a_brief_inflow_is_not_missed():
    value = inflow(lambda at: torch.where((at.t - 0.5).abs() < 0.002, 1.0, 0.0))
    problem = scalar(lambda u, at: 0.01 * u, lambda u, at: 0.01, sides=value)
    close(total(torchdg.Solver(problem, basis="polynomial").solve([1.0], 1.0)), 0.01 * 0.004, 1e-12)


@pytest.mark.slow
def test_data_that_branch_on_the_time_serve_one_sample():
    problem = scalar(source=lambda u, at: 2.0 if 0.2 < at.t < 0.25 else 0.0)
    close(total(torchdg.Solver(problem, compile="off").solve([1.0], 1.0)), 0.1, 1e-9)


@pytest.mark.parametrize(
    ("source", "start", "right"),
    [
        (lambda u, at: -5 * u, 1.0, math.exp(-10)),
        (lambda u, at: 1 - u**2, 0.0, math.tanh(2)),
        (lambda u, at: torch.cos(20 * at.t), 0.0, math.sin(40) / 20),
    ],
)
@pytest.mark.parametrize("times", [None, [0.1, 1.3]])
def test_a_source_is_resolved_where_no_wave_moves(source, start, right, times):
    solver = torchdg.Solver(scalar(source=source, start=lambda at: start), cells=2)
    close(total(solver.solve([1.0], 2.0, times=times)) / right, 1.0, 5e-3)


def test_a_subclass_with_a_stiff_source_does_not_inherit_a_rate():
    class Dragged(torchdg.ShallowWater):
        def source(self, u, at):
            return 0.0, -5e3 * u[1]

    problem = Transport()
    problem.equation, problem.steady_state = Dragged(), lambda at: (1.0, 0.0)
    solution = torchdg.Solver(problem, cells=4).solve([1.0], 1e-3, initial=lambda at: (1.0, 1.0))
    close(solution.evaluate([0.5])[0, 1], math.exp(-5), 1e-5)


@pytest.mark.slow
def test_max_step_bounds_every_step(cli):
    assert torchdg.Solver(Transport(), max_step=1e-3).solve([1.0], 0.1).steps == 100
    assert torchdg.Solver(Transport(), cfl=0.1, max_step=1.0).solve([1.0], 0.1).steps == 8
    with pytest.raises(torchdg.InputError, match="max_step"):
        torchdg.Solver(Transport(), max_step=0)
    result = cli("solve advection --out u.csv --max-step 1e-12")
    assert result.status == 2 and "a longer max_step" in result.err


@pytest.mark.parametrize("snapshots", [1, 60])
@pytest.mark.slow
def test_a_storm_delivers_what_its_table_holds_at_degree_zero(snapshots):
    def rain(at):
        return 1e-4 * torch.minimum(at.t - 600, (900 - at.t) / 299).relu()

    for kinks in ([600, 601, 900], []):
        land = torchdg.Terrain(lambda at: 0.01 * at.x, (0, 1200), rain=rain, manning=0.03, kinks=kinks)
        solver = torchdg.Solver(land, cells=12, degree=0)
        solution = solver.solve([0.0], times=torch.linspace(0, 1800, snapshots + 1)[1:])
        close(solution.volume_balance().stored[0, -1] / (1200 * 1e-4 * 150), 1.0, 1e-9 if kinks else 1e-3)


@pytest.mark.parametrize(
    "time", [lambda at: at.t, lambda at: at.t if "t" in at else 0.0, lambda at: getattr(at, "t", 0.0)]
)
@pytest.mark.slow
def test_a_boundary_follows_the_time_however_it_asks_for_it(time):
    problem = scalar(lambda u, at: u, lambda u, at: 1.0, sides=inflow(lambda at: 1 + time(at) ** 2))
    close(torchdg.Solver(problem, basis="polynomial").solve([1.0], 1.0).evaluate([0.25]), 1 + 0.75**2, 1e-4)


@pytest.mark.parametrize("compile", PATHS)
@pytest.mark.parametrize("start_time", [0.0, 1.0])
@pytest.mark.slow
def test_a_flux_that_turns_in_time(start_time, compile):
    def exact(at):
        return torch.sin(2 * math.pi * (at.x - at.a * at.t.sin()))

    problem = scalar(lambda u, at: at.a * at.t.cos() * u, lambda u, at: at.a * at.t.cos(), start=exact)
    solution = torchdg.Solver(problem, compile=compile).solve([[0.6], [1.2]], 2.5, start_time=start_time)
    assert solution.error(exact).max() < 1e-3 and solution.path == {"off": "eager", "on": "C"}[compile]
    close(solution.time, 2.5, 0)


def test_a_run_goes_on_from_where_another_stopped():
    problem = burgers(source=lambda u, at: torch.sin(3 * at.t + 2 * math.pi * at.x), start=lambda at: 1.0)
    solver = torchdg.Solver(problem, quadrature="legendre")
    whole = solver.solve([1.0], times=[0.2, 0.4])
    rest = solver.solve([1.0], 0.4, start_time=0.2, initial=whole.history(solver.nodes)[:, 0])
    close(rest.evaluate(solver.nodes), whole.evaluate(solver.nodes), 1e-12)
    with pytest.raises(torchdg.InputError, match="before the start_time"):
        solver.solve([1.0], 0.1, start_time=0.2)


@pytest.mark.slow
def test_an_open_boundary_follows_a_brief_source():
    def source(u, at):
        return torch.where((at.t - 0.15).abs() < 0.05, 10.0, 0.0) + 0 * u

    problem = scalar(lambda u, at: u, lambda u, at: 1.0, source, sides=torchdg.ZeroGradient())
    close(torchdg.Solver(problem).solve([1.0], 1.0).evaluate(f64([0.0, 0.5])), 1.0, 1e-9)


@pytest.mark.parametrize(
    "options", [{"cfl": 0.5}, {"cfl": 0.4, "limiters": "shock"}, {"integrator": "euler", "cfl": 0.3}]
)
def test_an_unstable_step_warns(options):
    with pytest.warns(torchdg.TorchDGWarning, match="is unstable"):
        torchdg.Solver(Transport(), cells=40, degree=1, **options).solve([1.0], 0.375)


@pytest.mark.slow
def test_a_stable_step_does_not_warn():
    problem = Transport()
    for options in {"cfl": 0.33}, {"cfl": 5.0, "max_step": 0.002}:  # the limit is 1/3
        assert torchdg.Solver(problem, cells=40, degree=1, **options).solve([1.0], 2.0).error(problem.exact) < 0.01


def test_a_law_that_is_not_hyperbolic_warns_before_and_after():
    class Elliptic(torchdg.Equation):
        variables = ("u", "v")

        def flux(self, u, at, axis):
            return u[1], -u[0]

        def wave_speeds(self, u, at, axis):
            return -1.0, 1.0

    problem = scalar()
    problem.equation = Elliptic()
    with pytest.warns(torchdg.TorchDGWarning) as caught:
        torchdg.Solver(problem).solve([1.0], 1.0, initial=lambda at: (torch.sin(2 * math.pi * at.x), 0.0))
    before, after = (str(warning.message) for warning in caught)
    assert "not hyperbolic" in before and "has grown far past its data" in after
