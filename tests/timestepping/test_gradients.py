import pytest
import torch

import torchdg
from tests.helpers import NOZZLE, RIVER, Basin, Transport, close, f64, rippled
from tests.timestepping.test_failures import Explosive


def check_directional_derivative(function, value, step=1e-6):
    direction = torch.rand(value.shape, dtype=value.dtype, generator=torch.Generator().manual_seed(0)) * value.abs()
    leaf = value.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(function(leaf), leaf)
    expected = (function(value + step * direction) - function(value - step * direction)) / (2 * step)
    assert abs(expected) > 1e-6
    assert (gradient * direction).sum().item() == pytest.approx(expected.item(), rel=2e-6)


@pytest.mark.parametrize(
    ("name", "basis"),
    [
        ("advection", "multiplicative"),
        ("shallow-water-subcritical", "additive"),
        ("shallow-water-transcritical", "polynomial"),
        ("euler-poisson-polytropic", "shifted"),
        ("shallow-water-2d", "shifted"),
        (NOZZLE, "shifted"),
        (RIVER, "shifted"),
    ],
    ids=lambda value: str(value).split("/")[-1],
)
@pytest.mark.slow
def test_the_gradient_in_mu_matches_finite_differences(name, basis):
    problem = torchdg.get_problem(name)
    solver = torchdg.Solver(problem, cells=5, degree=1, basis=basis)
    x = [[0.31, 0.7]] if problem.dimension == 2 else [0.31, 0.7]
    final_time = 70.0 if name == RIVER else 0.02

    def loss(mu):
        return solver.solve(mu, final_time, initial=rippled(problem)).evaluate(x).square().sum()

    check_directional_derivative(loss, problem.parameters.sample(2))


@pytest.mark.parametrize("limiters", [(), ("shock", "positivity")])
@pytest.mark.slow
def test_the_gradient_in_the_initial_data_matches_finite_differences(limiters):
    solver = torchdg.Solver(Basin(), cells=7, degree=1, limiters=limiters)
    x = solver.nodes

    def loss(initial):
        return solver.solve([1.0], times=[0.1, 0.25], initial=initial).history([0.2, 0.8]).square().sum()

    check_directional_derivative(loss, torch.stack([1 + 0.1 * (5 * x).sin(), 0.1 + 0.1 * x]), step=1e-7)


@pytest.mark.slow
def test_the_gradient_in_the_prior_weights_matches_finite_differences():
    problem = torchdg.get_problem("advection")
    prior = torchdg.Prior(problem, [4])
    name, weight = next(iter(prior.named_parameters()))

    def loss(weight):
        solver = torchdg.Solver(
            problem,
            degree=0,
            basis="additive",
            prior=lambda at: torch.func.functional_call(prior, {name: weight}, (at,)),
        )
        return solver.solve(problem.parameters.sample(2)).error().sum()

    check_directional_derivative(loss, weight.detach(), step=1e-4)
    solution = torchdg.Solver(problem, degree=0, basis="additive", prior=prior).solve(problem.parameters.sample(2))
    solution.error().sum().backward()
    close(weight.grad, torch.autograd.grad(loss(weight), weight)[0], 1e-14)


@pytest.mark.parametrize(("mode", "times"), [("off", (0.05, 0.2)), ("on", (0.2, 0.8))])
@pytest.mark.slow
def test_a_long_run_keeps_few_states_for_its_gradient(mode, times):
    def saved_values(final_time):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: (sizes.append(t.numel()), t)[1], lambda t: t):
            solver = torchdg.Solver(Basin(), cells=50, degree=1, basis="polynomial", compile=mode)
            solution = solver.solve(f64([1.0]).requires_grad_(), final_time)
        return sum(sizes), solution.steps.item()

    (short, few), (long, many) = map(saved_values, times)
    one_state = 50 * 2 * 2
    assert 0 < (long - short) / (many - few) < one_state / 4


@pytest.mark.slow
def test_a_failed_sample_does_not_spoil_the_gradient_of_the_others():
    mu = f64([[0, 1.0], [0, 10.0]]).requires_grad_()
    solution = torchdg.Solver(Explosive(), basis="polynomial").solve(mu, 0.25)
    solution.evaluate([0.5])[solution.ok].sum().backward()
    close(mu.grad[:, 1], [0.25 / 0.75**2, 0.0], 1e-5)


@pytest.mark.parametrize(("dtype", "size"), [(torch.float64, 1e-310), (torch.float32, 1e-40)])
def test_a_limiters_gradient_is_finite_in_the_subnormal_tail_ahead_of_a_front(dtype, size):
    class Tail(Transport):
        def initial_state(self, at):
            return (torch.where(at.x < 0.33, height, height * size * (at.x < 0.73)),)

    height = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    options = {"basis": "polynomial", "limiters": "shock", "boundaries": torchdg.Periodic(), "compile": "off"}
    solution = torchdg.Solver(Tail(), cells=10, degree=1, dtype=dtype, **options).solve([1.0], 1e-3)
    mass = solution.cell_averages().mean()
    close(torch.autograd.grad(mass, height)[0], mass.item(), 1e-5)  # the mass is proportional to the height
