"""Derivatives in the weights of a user's physics, in each of torch's modes. Expected values are finite differences."""

import math
import warnings

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad, functional

import torchdg
from tests.helpers import RIVER, ROOT, close
from torchdg.codegen.cpu import compiler

pytestmark = pytest.mark.filterwarnings("error::torchdg.TorchDGWarning")
MODES = pytest.mark.parametrize("mode", ["off", "on"])


def weight(*values):
    return nn.Parameter(torch.tensor(values, dtype=torch.float64).squeeze())


def assert_matches_differences(result, weights, tolerance=1e-6):
    """Along one direction for each tensor."""
    gradients = torch.autograd.grad(result(), weights)
    for tensor, gradient in zip(weights, gradients, strict=True):
        start, direction = tensor.detach().clone(), torch.ones_like(tensor).flatten().cumsum(0).cos().view_as(tensor)
        with torch.no_grad():
            above, below, _ = (
                tensor.copy_(start + step * direction).new_tensor(0) + result() for step in (1e-5, -1e-5, 0)
            )
        expected = float(above - below) / 2e-5
        assert abs(expected) > 1e-5 and float((gradient * direction).sum()) == pytest.approx(expected, rel=tolerance)


class Reaction(torchdg.Equation):
    variables = ("u",)

    def __init__(self, law=lambda u: u, speed=1.0, bump=0.0):
        self.law, self.speed, self.bump = law, speed, bump

    def fields(self, at):
        return {"supply": self.bump * at.x.sin()}

    def flux(self, u, at, axis):
        return (self.speed * u[0],)

    def source(self, u, at):
        return (at.supply - at.k * self.law(u[0]),)

    def wave_speeds(self, u, at, axis):
        return self.speed, self.speed


class Pipe(torchdg.Problem):
    domain, parameters = (0.0, 1.0), torchdg.ParameterBox(k=(0.5, 1.5))
    boundaries = {"left": torchdg.Dirichlet(1.0), "right": torchdg.ZeroGradient()}

    def __init__(self, *arguments, **options):
        self.equation = Reaction(*arguments, **options)

    def initial_state(self, at):
        return (1 + 0.3 * (4 * at.x).sin(),)


def result_of(problem, mode="off", mu=((0.7,), (1.3,)), time=0.3, **options):
    solver = torchdg.Solver(problem, **{"cells": 5, "degree": 1, "basis": "polynomial", "compile": mode} | options)

    def result():
        solution = solver.solve(mu, time)
        assert solution.path == {"on": "C", "off": "eager"}[mode]
        return solution.evaluate([0.15, 0.75])[solution.ok].square().sum()

    return result


def small_network(activation=nn.Tanh, width=3):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(1, width), activation(), nn.Linear(width, 1)).double()


def pointwise(network):
    return lambda u: network(u[..., None])[..., 0]


@MODES
@pytest.mark.slow
def test_a_gradient_reaches_every_place_that_holds_a_weight(mode):
    weights = rate, speed, bump, rise, level, start = [weight(value) for value in (0.9, 1.1, 0.5, 0.7, 1.0, 0.3)]
    problem = Pipe(lambda u: rate * u * u, speed, bump)
    problem.boundaries = {**Pipe.boundaries, "left": torchdg.Dirichlet(lambda at: level + rise * at.t)}
    problem.initial_state = lambda at: 1 + start * (4 * at.x).sin()
    assert_matches_differences(result_of(problem, mode), weights)


class Learnt(Reaction, nn.Module):
    def __init__(self):
        nn.Module.__init__(self)
        self.network = small_network()
        Reaction.__init__(self, speed=weight(1.1))

    def source(self, u, at):
        return (-at.k * pointwise(self.network)(u[0]),)


class LearntPipe(nn.Module, Pipe):
    def __init__(self):
        super().__init__()
        self.equation, self.inlet = Learnt(), weight(1.0)
        self.boundaries = {}

    def boundary_value(self, at):
        return (self.inlet,)


@MODES
@pytest.mark.slow
def test_an_equation_and_a_problem_may_be_modules(mode):
    problem = LearntPipe()
    weights = [tensor for _, tensor in problem.named_parameters()]
    assert len(weights) == 6
    assert_matches_differences(result_of(problem, mode, basis="shifted"), weights)


def test_a_prior_does_not_own_its_problems_weights():
    torchdg.save_prior(prior := torchdg.Prior(problem := LearntPipe(), [3]), "prior.safetensors")
    torchdg.load_prior(problem, "prior.safetensors")
    assert problem.inlet.requires_grad and len(list(prior.parameters())) == 4
    with pytest.raises(TypeError, match="named_parameters"):
        problem.parameters()


@pytest.mark.parametrize(
    "law",
    [
        *(nn.GELU, lambda: nn.GELU("tanh"), nn.SiLU, nn.ELU, nn.SELU, lambda: nn.CELU(0.5), nn.Mish, nn.PReLU),
        *(nn.LeakyReLU, nn.Hardswish, nn.Hardtanh, nn.Softsign),
    ],
)
@pytest.mark.slow
def test_an_activation_and_its_gradient_are_traced(law):
    network = small_network(law, 4)
    found = [
        torch.autograd.grad(result_of(Pipe(pointwise(network)), mode, time=0.05, degree=0)(), [*network.parameters()])
        for mode in ("on", "off")
    ]
    torch.testing.assert_close(*found, rtol=1e-9, atol=1e-12)


@pytest.mark.slow
def test_small_linear_algebra_and_a_table_of_weights_are_traced():
    shift, table = weight([3.0, 0.2, 0.1], [0.5, 2.0, -0.3], [0.0, 0.4, 2.5]), weight(0.1, 0.5, 0.7, 1.4)
    knots = torch.tensor([0.0, 0.9, 1.1, 2.0], dtype=torch.float64)

    def law(u):
        vector = torch.stack([u, u * u, 1 - u], dim=-1)
        matrix, row = shift + 0.1 * vector[..., None] * vector[..., None, :], torch.bucketize(u, knots[1:-1])
        solved, turned = torch.linalg.solve(matrix, vector), torch.linalg.cross(vector, vector.roll(1, -1).square())
        piece = table[row].lerp(table[row + 1], (u - knots[row]) / knots.diff()[row])
        return (solved * turned).sum(dim=-1) + matrix.inverse()[..., 0, 1] + torch.linalg.det(matrix) / 20 + piece

    assert_matches_differences(result_of(Pipe(law), "on", degree=0), [shift, table])


@MODES
@pytest.mark.slow
def test_a_tensor_that_was_computed_from_another_counts_once(mode):
    rate, problem = weight(0.9), Pipe()
    solve = result_of(problem, mode)

    def result():
        problem.equation.law, problem.equation.speed = lambda u: rate * u, rate.exp() / 2
        return solve()

    assert_matches_differences(result, [rate])


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, u, factor):
        ctx.save_for_backward(u, factor)
        return factor * u**3

    @staticmethod
    def backward(ctx, seed):
        u, factor = ctx.saved_tensors
        return 3 * factor * u**2 * seed, (u**3 * seed).sum()


@pytest.mark.slow
def test_a_custom_function_keeps_the_gradient_of_its_weight():
    factor = weight(0.4)
    with pytest.warns(torchdg.TorchDGWarning, match="custom backward"):
        assert_matches_differences(result_of(Pipe(lambda u: Cube.apply(u, factor)), "on"), [factor])


@pytest.mark.slow
def test_a_float32_network_serves_a_float64_solve():
    network = small_network().float()
    problem = Pipe(lambda u: pointwise(network)(u.float()))
    found = [torch.autograd.grad(result_of(problem, mode)(), [*network.parameters()]) for mode in ("on", "off")]
    torch.testing.assert_close(*found, rtol=1e-4, atol=1e-6)


@MODES
@pytest.mark.slow
def test_a_failed_sample_leaves_the_weights_gradient_alone(mode):
    rate = weight(0.9)
    problem = Pipe(lambda u: rate * u.sqrt())
    problem.parameters = torchdg.ParameterBox(k=(0.5, 30))
    alone, beside = (torch.autograd.grad(result_of(problem, mode, mu)(), rate) for mu in ([[0.7]], [[30.0], [0.7]]))
    close(beside[0], alone[0], 1e-12)


@pytest.mark.slow
def test_a_step_of_an_optimiser_builds_nothing(monkeypatch):
    network = small_network()
    result, optimizer = result_of(Pipe(pointwise(network)), "on"), torch.optim.SGD(network.parameters(), 0.01)
    (first := result()).backward()
    optimizer.step()
    monkeypatch.setattr(compiler.CCompiler, "compile", None)
    (second := result()).backward()
    assert second < first


@pytest.mark.slow
def test_a_large_network_runs_eagerly_and_says_so():
    network = small_network(width=400)
    solver = torchdg.Solver(Pipe(pointwise(network)), cells=4, basis="polynomial", compile="on")
    with pytest.warns(torchdg.TorchDGWarning, match="over 400 weights"):
        assert_matches_differences(lambda: solver.solve([[1.0]], 0.1).evaluate([0.5]).sum(), [network[0].bias])


@pytest.mark.parametrize("edit", [lambda e: e.speed.mul_(2), lambda e: setattr(e, "speed", weight(2.0))])
def test_an_edit_before_the_backward_pass_is_refused(edit):
    loss = result_of(problem := Pipe(speed=weight(1.0)))()
    with torch.no_grad():
        edit(problem.equation)
    with pytest.raises(torchdg.InputError, match="between a solve and its backward"):
        loss.backward()


class Fixed(Pipe):
    """Its boundaries fix its steady state, from which it starts."""

    initial_state = torchdg.Problem.initial_state


class Anchored(Fixed):
    boundaries = {}

    def boundary_value(self, at):
        return (1.0,)


@pytest.mark.parametrize("kind", [Fixed, Anchored])
@pytest.mark.slow
def test_a_gradient_passes_through_a_steady_state_with_no_formula(kind):
    rate, speed = weight(0.9), weight(1.1)
    result = result_of(kind(lambda u: rate * u * u, speed), basis="shifted", mu=[[1.0]])
    # u = 1 / (1 + x·rate/speed)
    exact = (1 / (1 + torch.tensor([0.15, 0.75], dtype=torch.float64) * rate / speed)).square().sum()
    torch.testing.assert_close(*(torch.autograd.grad(y, [rate, speed]) for y in (result(), exact)), rtol=1e-6, atol=0)


def decayed(k, rate, mode, kind=Pipe, **options):
    """Far from the inlet, it is exp(−0.3·k·rate)."""
    problem = kind(lambda u: rate * u)
    solver = torchdg.Solver(problem, cells=10, compile=mode, **{"basis": "polynomial"} | options)
    return solver.solve(k.view(1, 1), 0.3, initial=lambda at: 1.0).evaluate([0.85]).sum()


ONE = torch.ones((), dtype=torch.float64)


@pytest.mark.parametrize(("mode", "options"), [("off", {}), ("on", {"kind": Anchored, "basis": "shifted"})])
@pytest.mark.slow
def test_a_hessian_in_mu_and_a_weight_is_the_exact_one(mode, options):
    found, exact = (
        torch.tensor(functional.hessian(function, (ONE, 1.2 * ONE)))
        for function in (lambda k, rate: decayed(k, rate, mode, **options), lambda k, rate: (-0.3 * k * rate).exp())
    )
    close(found, exact, 1e-4)


@pytest.mark.parametrize("kind", [Fixed, Anchored])
@pytest.mark.parametrize("seeds", [(1.0, 0.0), (0.0, 1.0)])
@pytest.mark.slow
def test_a_tangent_passes_through_a_steady_state(kind, seeds):
    with forward_ad.dual_level():
        k, rate = (forward_ad.make_dual(ONE, seed * ONE) for seed in seeds)
        solution = torchdg.Solver(kind(lambda u: rate * u * u), cells=5, compile="on").solve(k.view(1, 1), 0.1)
        close(forward_ad.unpack_dual(solution.evaluate([0.5])).tangent, -0.5 / 1.5**2, 1e-6)


@pytest.mark.parametrize(
    "name",
    ["shallow-water-subcritical", "euler-poisson-polytropic", RIVER, ROOT / "examples/bay/case.yaml"],
    ids=range(4),
)
@pytest.mark.slow
def test_forward_and_reverse_mode_agree(name):
    problem = torchdg.get_problem(name)
    solver = torchdg.Solver(problem, cells=6, degree=1, compile="off")
    mu, places = problem.parameters.centre(), solver.nodes[::7]

    def result(mu):
        with warnings.catch_warnings(action="ignore"):  # the mesh is coarse
            return solver.solve(mu, 0.02 * problem.final_time).evaluate(places).square().sum()

    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(result(forward_ad.make_dual(mu, mu + 0.1))).tangent
    assert float(tangent) == pytest.approx(float((functional.jacobian(result, mu) * (mu + 0.1)).sum()), rel=1e-7)


@pytest.mark.slow
def test_what_is_only_linearised_refuses_a_second_derivative():
    with pytest.raises(torchdg.InputError, match="cannot be differentiated once more"):
        functional.hessian(lambda k: decayed(k, 1.0, "off", Fixed, basis="shifted"), ONE)
    k = ONE.clone().requires_grad_()
    second = decayed(k, 1.0, "off")
    for _ in range(2):
        (second,) = torch.autograd.grad(second, k, create_graph=True)
    with pytest.raises(torchdg.InputError, match="second derivative of a solve"):
        torch.autograd.grad(second, k)


@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.jacfwd, lambda f: lambda k: torch.vmap(f)(k[None])])
def test_a_function_transform_is_refused_with_what_to_use(transform):
    with pytest.raises(torchdg.InputError, match=r"torch\.autograd\.functional"):
        transform(lambda k: decayed(k, 1.0, "off"))(ONE)


@MODES
@pytest.mark.parametrize("kind", [Fixed, Anchored])
@pytest.mark.slow
def test_a_solve_works_in_inference_mode(kind, mode):
    rate = weight(0.8)
    with torch.inference_mode():
        solution = torchdg.Solver(kind(lambda u: rate * u), compile=mode).solve([[1.0]], 0.1)
        close(solution.evaluate([0.5]), math.exp(-0.4), 1e-9)
