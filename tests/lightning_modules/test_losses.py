"""The loss is zero on a solution that meets every term and boundary, and not on one that misses any."""

import pytest
import torch

import torchdg
from experiments.textbook.viscous import Couette
from experiments.training import fit
from lightning_modules import PINN, Collocation
from lightning_modules.losses import Loss
from tests.dg.test_curved import RING, Ring
from tests.dg.test_viscous import BoundaryLayer, Heat
from tests.timestepping.test_stiff_sources import Balanced
from torchdg.dg.boundaries import SIDES
from torchdg.problems.reference import Scales


class Pipe(Ring):
    equation, parameters = Heat(), torchdg.ParameterBox(outer=(1.5, 2.0), nu=(0.5, 1.0))
    boundaries = {"left": torchdg.Neumann(lambda at: at.nu), "right": torchdg.Dirichlet(0.0), **RING}
    initial_state = torchdg.Problem.initial_state


def misfits(problem, state, groups):
    problem.ansatz = lambda outputs, at: state(at)
    box, count, fractions = problem.parameters, len(problem.equation.variables), torch.linspace(0.1, 0.9, 5).double()
    batch = {}
    for group in groups:
        ranges = zip("xy", problem.intervals, strict=False)
        points = {name: low + (high - low) * fractions for name, (low, high) in ranges}
        if group in SIDES:
            axis, side = SIDES[group]
            points["xy"[axis]].fill_(problem.intervals[axis][side])
        points |= dict(zip(box.names, box.sample(5).T, strict=True))
        if group == "residual" and problem.dimension == 2:
            points["x"], points["y"] = problem.mapping(points["x"], points["y"], torchdg.Point(points))
        batch[group if group == "residual" else f"boundary/{group}"] = points
    loss = Loss(torchdg.Prior(problem, (2,)), Scales([1.0] * count, [1.0] * count), residual=1, boundary=1)
    return [float(values.abs().max()) for values in loss.misfits(batch).values()]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "missed"),
    [
        (lambda at, r: 0.0, []),
        (lambda at, r: 0.1, ["right"]),
        (lambda at, r: 0.1 * (at.outer / r).log(), ["left"]),
        (lambda at, r: (r - 1) ** 2 * (r - at.outer), ["residual"]),
    ],
)
def test_heat_in_a_pipe(change, missed):
    def state(at):
        radius = torch.hypot(at.x, at.y)
        return ((at.outer / radius).log() + change(at, radius),)

    groups = ["residual", "left", "right", "bottom"]
    for group, misfit in zip(groups, misfits(Pipe(), state, groups), strict=True):
        assert misfit > 1e-2 if group in missed else misfit < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("is_adiabatic", "slope", "is_met"), [(True, 0.0, True), (True, 0.1, False), (False, 0, False)]
)
def test_couette_flow_at_a_constant_viscosity(is_adiabatic, slope, is_met):
    problem = Couette(is_adiabatic=is_adiabatic)
    problem.equation = torchdg.NavierStokes(0.1, gas_constant=1.0)

    def state(at):
        temperature = 1 + 0.72 * at.speed**2 / 7 * (1 - at.y**2) + slope * (1 - at.y)
        return problem.equation.state(1 / temperature, (at.speed * at.y, 0.0), temperature)

    residual, top, bottom = misfits(problem, state, ["residual", "top", "bottom"])
    assert max(residual, top) < 1e-12 and (bottom < 1e-12 if is_met else bottom > 1e-2)


def test_the_residual_has_the_stiff_source():
    assert misfits(Balanced(), Balanced().steady_state, ["residual"])[0] < 1e-12
    assert misfits(Balanced(), lambda at: (2 + (3 * at.x).sin(), 1.01), ["residual"])[0] > 1e-9


@pytest.mark.slow
def test_a_short_training_gains_100_on_a_layer_that_the_mesh_does_not_resolve():
    fit(model := PINN(BoundaryLayer()), Collocation(reference_samples=64), 3600, max_steps=60)
    study = torchdg.gain_statistics(BoundaryLayer(), 16, degrees=[1], bases=["shifted"], prior=model.best_prior)
    assert study.records[0]["min"] > 100
