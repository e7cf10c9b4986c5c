import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchdg
from experiments.textbook.relaxation import Relaxation, RelaxingWave
from tests.helpers import close, f64
from torchdg import InputError, Solver, Status, TorchDGWarning
from torchdg.timestepping.runge_kutta import METHODS

pytestmark = pytest.mark.filterwarnings("error::torchdg.TorchDGWarning")
slow = pytest.mark.slow


def reacting(source, start, variables=("u",)):
    """Uniform data that a slow wind carries round a ring."""

    class Reaction(torchdg.Equation):
        def flux(self, u, at, axis):
            return u

        def wave_speeds(self, u, at, axis):
            return 1.0, 1.0

        def stiff_source(self, u, at):
            return source(*u, at)

    class Ring(torchdg.Problem):
        equation, domain, boundaries, cells = Reaction(), (0.0, 1.0), torchdg.Periodic(), 4
        parameters = torchdg.ParameterBox(tau=(1e-6, 1.0))

        def initial_state(self, at):
            return start

    Reaction.variables = variables
    return Ring()


@pytest.mark.parametrize("name", ["imex2", "imex3"])
def test_the_two_tableaux_meet_the_coupled_order_conditions(name):
    method, count = METHODS[name], len(METHODS[name].stages) + 1
    explicit, implicit = np.zeros((2, count, count))
    explicit[1:, :-1], implicit[1:, 1:] = method.explicit, method.implicit
    c = explicit.sum(axis=1)
    assert implicit.sum(axis=1) == pytest.approx(c, abs=1e-14)
    for b in (explicit[-1], implicit[-1]):
        terms = [b.sum(), 2 * b @ c, 3 * b @ c**2, 6 * b @ explicit @ c, 6 * b @ implicit @ c]
        assert terms[: 2 if method.order == 2 else 5] == pytest.approx([1] * (2 if method.order == 2 else 5), abs=1e-13)


def test_the_step_count_does_not_depend_on_the_stiffness():
    solution = Solver(RelaxingWave(), cells=20, compile="on").solve([[1e-12, 0.5], [1e-6, 0.5], [1.0, 0.5]])
    assert solution.ok.all() and len(solution.steps.unique()) == 1 and solution.steps[0] <= 77
    close(solution.evaluate([0.7625])[:2, :, 0], f64([1, 0.5]) * math.sin(math.tau * 0.2625), 3e-4)


@slow
@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("ratio", [0.5, -1.0])
def test_the_order_is_two_uniformly_from_any_data(degree, ratio):
    problem, tau = RelaxingWave(), torch.logspace(-10, 0, 41).double()
    mu = torch.stack([tau, 0 * tau + ratio], dim=1)
    coarse, fine = (Solver(problem, cells=n, degree=degree).solve(mu).error(problem.exact).max() for n in (20, 160))
    # The worst relaxation time shrinks with the cells, and damps the wave less. So the constant grows, by 35% in all.
    assert fine * 160**2 < 1.35 * coarse * 20**2


class Heated(Relaxation):
    """Its steady state balances a flux against a stiff source whose rate varies within a cell."""

    def stiff_source(self, u, at):
        return 0.0, 3 * (3 * at.x).cos() + (3 + (5 * at.x).sin()) * (1 - u[1] ** 3) / at.tau


class Balanced(torchdg.Problem):
    equation, domain, cells = Heated(), (0.0, 1.0), 4
    parameters = torchdg.ParameterBox(tau=(1e-6, 1.0))

    def steady_state(self, at):
        return 2 + (3 * at.x).sin(), 1.0


@slow
@pytest.mark.parametrize("basis", ["shifted", "additive", "multiplicative"])
def test_a_steady_prior_stays_steady(basis):
    mu = [[1e-9], [1e-3], [0.1], [1.0]]
    assert Solver(Balanced(), degree=1, basis=basis, compile="off").solve(mu, 0.3).error().max() < 1e-10
    assert Solver(Balanced(), degree=1, basis="polynomial", compile="off").solve(mu, 0.3).error().max() > 1e-3


@slow
@pytest.mark.parametrize(
    ("source", "start", "end"),
    [
        (lambda u, at: (u * (1 - u) / at.tau,), 0.1, 1.0),
        (lambda u, at: (u * (1 - u) * (u - 0.5) / at.tau,), 0.55, 1.0),
        (lambda u, at: (u * (1 - u) * (u - 0.5) / at.tau,), 0.45, 0.0),
        (lambda u, at: (u * (1 - u) * (u - 0.5) / at.tau,), 0.785, 1.0),
        (lambda u, at: ((1 - u**4) / at.tau,), 8.0, 1.0),
        (lambda u, at: (-u * u.abs() / at.tau,), 1.0, 0.0),
    ],
)
def test_a_nonlinear_source_ends_in_the_equilibrium_that_attracts_it(source, start, end):
    solution = Solver(reacting(source, (start,)), compile="on").solve([[1e-5], [1e-12]], 0.5)
    assert solution.ok.all() and solution.steps.max() < 200
    close(solution.cell_averages(), end, 2e-4)


@slow
def test_robertson_s_reactions_agree_with_radau_and_keep_their_mass():
    def rates(a, b, c, at=None):
        return -0.04 * a + 1e4 * b * c, 0.04 * a - 1e4 * b * c - 3e7 * b * b, 3e7 * b * b

    expected = solve_ivp(lambda t, y: rates(*y), (0, 4), [1, 0, 0], "Radau", rtol=1e-10, atol=1e-14).y[:, -1]
    solution = Solver(reacting(rates, (1.0, 0.0, 0.0), ("a", "b", "c")), compile="on").solve([[1.0]], 4.0)
    close(solution.cell_averages()[0, 0, :, 0] / f64(expected), 1.0, 1e-3)
    close(solution.cell_averages().sum(dim=2), 1.0, 1e-12)


@slow
def test_a_source_that_reads_the_time_is_followed():
    problem = reacting(lambda u, at: (((5 * at.t).cos() - u) / at.tau,), (0.0,))
    close(Solver(problem, compile="on").solve([[1e-8]], 0.7).cell_averages(), math.cos(3.5), 1e-6)


@slow
@pytest.mark.parametrize("mode", ["off", "on"])
def test_a_failed_newton_solve_gives_a_status_and_spares_the_other_samples(mode):
    problem = reacting(lambda u, at: (-u.sign() / at.tau,), (1.0,))
    solution = Solver(problem, compile=mode).solve([[1e-9], [1.0]], 0.5)
    assert solution.status.tolist() == [Status.NOT_CONVERGED, Status.OK]
    assert "Newton's method failed" in solution.failures()[0]
    close(solution.cell_averages()[1], 0.5, 1e-12)
    solution.save("out.npz")
    assert str(np.load("out.npz")["status_meanings"]).split()[Status.NOT_CONVERGED] == "not_converged"


@slow
def test_gradients_pass_through_the_implicit_solve(device):
    def value(mu, mode):
        solver = Solver(Balanced(), degree=1, compile=mode, device=device)
        return solver.solve(mu, 0.1, initial=lambda at: (2 + at.x, 1.5)).evaluate([0.4]).sum(dim=(1, 2)).cpu()

    mu = f64([[1e-3], [0.3]])
    expected = (value(mu * (1 + 1e-5), "off") - value(mu * (1 - 1e-5), "off")) / (2e-5 * mu[:, 0])
    for mode in ("off", "on"):
        value(given := mu.clone().requires_grad_(), mode).sum().backward()
        close(given.grad[:, 0] / expected, 1.0, 1e-5)
    with torch.autograd.forward_ad.dual_level():
        dual = value(torch.autograd.forward_ad.make_dual(mu, torch.ones_like(mu)), "off")
        close(torch.autograd.forward_ad.unpack_dual(dual).tangent / expected, 1.0, 1e-5)


@slow
def test_float32_and_inference_mode_reach_the_stiff_limit():
    with torch.inference_mode():
        for mode in ("off", "on"):
            solution = Solver(RelaxingWave(), dtype=torch.float32, compile=mode).solve([[1e-9, -1.0]])
            assert solution.ok.all() and solution.error(RelaxingWave().exact).max() < 2e-3


@slow
def test_a_run_that_an_explicit_source_slows_is_told_of_the_hook():
    class Explicit(Relaxation):
        source, stiff_source = Relaxation.stiff_source, torchdg.Equation.stiff_source

    solver = Solver(type("Slow", (RelaxingWave,), {"equation": Explicit()})(), compile="on")
    with pytest.warns(TorchDGWarning, match="stiff_source"):
        solver.solve([[1e-6, 0.5], [1.0, 0.5]], 0.02)
    with pytest.warns(TorchDGWarning, match="stiff_source"):
        assert solver.solve([[1e-12, 0.5]]).status == Status.STALLED
    assert solver.solve([[1e-2, 0.5]]).ok.all()


def test_an_explicit_integrator_is_refused():
    with pytest.raises(InputError, match="imex2 or imex3"):
        Solver(RelaxingWave(), integrator="ssprk53")


@slow
@pytest.mark.parametrize("rate", [-3.0, 2.0, 40.0, 75.0])
def test_a_source_with_no_waves_is_followed_even_if_it_grows(rate):
    problem = reacting(lambda u, at: (rate * u,), (1.0,))
    problem.equation.flux, problem.equation.wave_speeds = lambda *_: (0.0,), lambda *_: (0.0, 0.0)
    solution = Solver(problem, compile="on").solve([[1.0]], 0.6)
    close(solution.cell_averages().log() / (0.6 * rate), 1.0, 1e-3)  # the rate that was met


@slow
def test_a_relaxed_shock_moves_at_the_speed_of_the_limit():
    class Relaxed(Relaxation):
        def stiff_source(self, u, at):
            return 0.0, (u[0] ** 2 / 2 - u[1]) / at.tau

    class Shock(RelaxingWave):
        equation, boundaries = Relaxed(), torchdg.ZeroGradient()

        def initial_state(self, at):
            u = torch.where(at.x < 0.3, 0.8, 0.2).double()
            return u, u * u / 2

    means = Solver(Shock(), cells=50, degree=1, limiters="shock").solve([[1e-8, 0.0]], 0.8).cell_averages()[0, 0, 0]
    close(means[:32], 0.8, 5e-3)
    close(means[38:], 0.2, 5e-3)
    close(means.mean(), 0.2 + 0.6 * 0.7, 1e-6)


@slow
def test_a_stiff_steady_state_is_integrated_through_its_layer():
    class Lag(torchdg.Equation):
        variables = ("u", "total")

        def flux(self, u, at, axis):
            return u[0] ** 2, u[1]

        def wave_speeds(self, u, at, axis):
            return (2 * u[0]).clamp(max=1), (2 * u[0]).clamp(min=1)

        def stiff_source(self, u, at):
            rate = (2 + at.x.cos() - u[0] ** 2) / at.tau
            return rate, -rate

    class Inlet(torchdg.Problem):
        equation, domain, parameters = Lag(), (0.0, 1.0), torchdg.ParameterBox(tau=(1e-6, 0.1))

        def boundary_value(self, at):
            return 1.0, 0.0

    x, tau = f64([[1e-6], [1e-3], [0.4], [1.0]]), f64([1e-6, 1e-3, 0.1]).requires_grad_()
    square = 2 + (x.cos() + tau * x.sin() - (2 + tau**2) * (-x / tau).exp()) / (1 + tau**2)
    u, total = Inlet().steady_state(torchdg.Point({"x": x, "tau": tau}))
    close(torch.stack([u**2, 1 - total]), square, 1e-11)
    close(*(torch.autograd.grad(values[2:].sum(), tau)[0] for values in (u**2, square)), 1e-6)


@slow
@pytest.mark.parametrize("mode", ["off", "on"])
def test_a_gradient_survives_steps_that_were_taken_again(mode):
    """The logistic law, whose growth is too fast for the first steps that are tried."""
    tau = f64([[1e-2]]).requires_grad_()
    solver = Solver(reacting(lambda u, at: (u * (1 - u) / at.tau,), (1e-18,)), compile=mode)
    found, exact = solver.solve(tau, 0.4).cell_averages().mean(), 1 / (1 + 1e18 * (-0.4 / tau).exp())
    close(found / exact, 1.0, 1e-2)
    close(torch.autograd.grad(found, tau)[0] / torch.autograd.grad(exact, tau)[0], 1.0, 1e-2)


@slow
def test_a_weight_in_a_stiff_source_is_an_input_of_the_kernels(device):
    level = torch.nn.Parameter(f64(2.0))
    solver = Solver(reacting(lambda u, at: ((level**2 - u) / at.tau,), (1.0,)), compile="on", device=device)
    for value in (2.0, 3.0):
        level.data.fill_(value)
        solution = solver.solve([[1e-9]], 0.1)
        found = solution.cell_averages().mean().cpu()
        assert solution.path != "eager"
        close(torch.stack([found, *torch.autograd.grad(found, level)]), [value**2, 2 * value], 1e-8)
