"""Mistakes in a user's physics are named before the first solve."""

import math
import re
from pathlib import Path

import pytest
import torch

import torchdg
from tests.helpers import BUILT_IN, ROOT, close
from torchdg.problems.checks import physics_report

pytestmark = pytest.mark.filterwarnings("error::torchdg.TorchDGWarning")


class Decay(torchdg.Equation):
    variables = ("u",)

    def flux(self, u, at, axis):
        return (at.speed * u[0],)

    def wave_speeds(self, u, at, axis):
        return at.speed, at.speed

    def source(self, u, at):
        return (-u[0],)


class Ring(torchdg.Problem):
    domain, boundaries, parameters = (0.0, 1.0), torchdg.Periodic(), torchdg.ParameterBox(speed=(0.25, 0.75))

    def __init__(self, base=Decay, **methods):
        self.equation = type("Law", (base,), methods)()

    def initial_state(self, at):
        return (torch.sin(2 * math.pi * at.x),)


def solve(problem, **options):
    return torchdg.Solver(problem, **options).solve([0.5], 0.5)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"flux": lambda self, u, at, axis: at.speed * u[0]}, r"Law.flux .* must be a tuple.*return \(value,\)"),
        ({"source": lambda self, u, at: -u[0]}, r"Law.source .* must be a tuple"),
        ({"source": lambda self, u, at: (0.0, 0.0)}, r"Law.source .* each of u, not 2 values"),
        ({"source": lambda self, u, at: None}, r"Law.source .* not a NoneType"),
        ({"wave_speeds": lambda self, u, at, axis: at.speed}, r"Law.wave_speeds .* slowest, fastest"),
        ({"positive": lambda self, u, at: u[0] + 2}, r"Law.positive .* must be a tuple"),
        ({"flux": lambda self, u, at, axis: (torch.stack(u),)}, r"Law.flux returns the shape"),
        ({"flux": lambda self, u, at, axis: (u,)}, r"Law.flux returns a tuple"),
        ({"fields": lambda self, at: {"k": at.t}}, r"Law.fields asks for at.t"),
        ({"fields": lambda self, at: {"k": getattr(at, "t", at.x)}}, r"Law.fields asks for at.t"),
    ],
)
def test_results_of_the_wrong_form_are_refused(methods, message):
    with pytest.raises(torchdg.InputError, match=message):
        solve(Ring(**methods))


def test_a_list_or_a_stack_serves_as_a_tuple():
    for gather in list, torch.stack:
        problem = Ring(flux=lambda self, u, at, axis, gather=gather: gather([at.speed * u[0]]))
        close(solve(problem, compile="off").evaluate([0.5]), math.exp(-0.5), 1e-3)


@pytest.mark.parametrize("compile", ["off", "on"])
@pytest.mark.parametrize("flux", [lambda u, at: u[0].mul_(at.speed), lambda u, at: at.speed.mul_(2) * u[0] / 2])
def test_an_edit_in_place_warns_and_does_no_harm(flux, compile):
    with pytest.warns(torchdg.TorchDGWarning, match=r"Law.flux edits .* in place"):
        solution = solve(Ring(flux=lambda self, u, at, axis: (flux(u, at),)), compile=compile)
    close(solution.evaluate([0.5]), math.exp(-0.5), 1e-3)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"source": lambda self, u, at: (u[0] / u[0].max(),)}, r"Law.source depends on the other samples"),
        ({"source": lambda self, u, at: (-at.speed.mean() * u[0],)}, r"Law.source depends on the other samples"),
        ({"source": lambda self, u, at: (u[0].mean(dim=0) - u[0],)}, r"Law.source depends on the other points"),
        ({"fields": lambda self, at: {"k": at.x / at.x.max()}}, r"Law.fields depends on the other points"),
        ({"source": lambda self, u, at: (torch.randn_like(u[0]),)}, r"Law.source gives another result"),
        ({"wave_speeds": lambda self, u, at, axis: (0.9 * at.speed,) * 2}, r"Law.wave_speeds gives \(0.45, 0.45\)"),
        ({"wave_speeds": lambda self, u, at, axis: (-at.speed,) * 2}, r"Law.wave_speeds .* with their signs"),
        ({"fastest_wave": lambda self, u, at, axis: 0.4}, r"Law.fastest_wave gives 0.4"),
        (
            {"source": lambda self, u, at: (-1e3 * u[0],), "relaxation_rate": lambda self, u, at: 1.0},
            r"Law.relaxation_rate gives 1 .* rate is 1000",
        ),
    ],
)
def test_a_doubtful_method_is_named(methods, message):
    with pytest.raises(torchdg.TorchDGWarning, match=message):
        solve(Ring(**methods), compile="off")


def test_an_initial_state_that_mixes_samples_is_named():
    problem = Ring()
    problem.initial_state = lambda at: at.speed / at.speed.max() + 0 * at.x
    with pytest.raises(torchdg.TorchDGWarning, match="initial_state depends on the other samples"):
        solve(problem)


def test_speeds_that_hold_only_at_rest_are_found_out():
    problem = Ring(
        torchdg.ShallowWater, wave_speeds=lambda self, u, at, axis: (-(9.81 * u[0]).sqrt(), (9.81 * u[0]).sqrt())
    )
    with pytest.raises(torchdg.TorchDGWarning, match=r"Law.wave_speeds"):
        torchdg.Solver(problem).solve([0.5], initial=lambda at: (1.0, 0.0))


class Pipe(Ring):
    boundaries, breakpoints = torchdg.Dirichlet(), (0.5,)

    def __init__(self, state):
        super().__init__(source=lambda self, u, at: (-4 * at.speed * (at.x - 0.5).relu() * u[0],))
        self.steady_state = self.initial_state = state


@pytest.mark.slow
def test_a_false_steady_state_warns_and_is_not_kept():
    def state(sign):
        return lambda at: (torch.exp(sign * 2 * (at.x - 0.5).relu() ** 2),)

    torchdg.Solver(Pipe(state(-1))).solve([0.5])
    with pytest.warns(torchdg.TorchDGWarning, match="Pipe.steady_state is not steady"):
        solution = torchdg.Solver(Pipe(state(1))).solve([0.5], 2.5)
    close(solution.evaluate([0.9]), math.exp(-0.32), 1e-3)
    with pytest.warns(torchdg.TorchDGWarning, match="Pipe.steady_state is not steady"):
        study = torchdg.gain_statistics(Pipe(state(1)), 4, degrees=[1], bases=["shifted"])
    assert study.gains["shifted", 1, "u"].max() < 2


def test_a_jump_that_would_move_is_no_steady_state():
    problem = Ring(source=lambda self, u, at: (0.0,))
    problem.steady_state = lambda at: (torch.where(at.x < 0.3, 2.0, 1.0),)
    with pytest.raises(torchdg.TorchDGWarning, match=r"not steady.*x=0\.3"):
        solve(problem)


def test_a_boundary_value_cannot_change_in_time():
    problem = Ring()
    problem.boundaries, problem.boundary_value = torchdg.Dirichlet(), lambda at: (1 + getattr(at, "t", 0.0),)
    with pytest.raises(torchdg.TorchDGWarning, match=r"boundary_value asks for at.t.*Dirichlet\(value\)"):
        solve(problem)


def shipped_problems():
    yield from BUILT_IN
    for path in sorted((ROOT / "examples").rglob("*.py")):
        for line in path.read_text(encoding="utf-8").splitlines():
            if line.startswith("class ") and not re.search("Equation|ShallowWater|Euler|Module", line):
                yield f"{path}:{line.split()[1].partition('(')[0]}"
    yield from map(str, sorted((ROOT / "examples").rglob("case.yaml")))


@pytest.mark.parametrize("name", shipped_problems(), ids=lambda name: "/".join(Path(name).parts[-2:]))
def test_no_built_in_problem_or_example_draws_a_finding(name):
    assert not any(physics_report(torchdg.get_problem(name)).values())


@pytest.mark.slow
def test_the_command_prints_every_finding(cli):
    text = (ROOT / "examples" / "nozzle.py").read_text(encoding="utf-8")
    Path("bad.py").write_text(
        f"{text}\n\nclass Bad(Nozzle):\n    equation = type(Nozzle.equation)()\n"
        "    equation.wave_speeds = lambda u, at, axis: (0.0, 0.01 * u[0].max())\n",
        encoding="utf-8",
    )
    good, bad = cli("check bad.py:Nozzle"), cli("check bad.py:Bad")
    assert good.status == 0 and good.out.count("ok ") == 3
    assert (
        bad.status == 1 and "depends on the other samples" in bad.out and "the flux's eigenvalues run from" in bad.out
    )


@pytest.mark.slow
def test_a_failure_speaks_of_the_users_equation():
    problem = Ring()
    problem.equation, problem.boundaries = torchdg.Euler(dimension=1, gravity=0.0), torchdg.ZeroGradient()
    solution = torchdg.Solver(problem).solve([0.5], initial=lambda at: (1.0, 2 * torch.sign(at.x - 0.5), 3.0))
    (line,) = solution.failures()
    assert "pressure" in line and "limiters" in line and not any(word in line for word in ("dry", "river", "Terrain"))
