"""A user's own equation passes a sonic point. The nozzle's Mach number follows from its section."""

import pytest
import torch

import torchdg
from tests.helpers import NOZZLE, close, f64, point

Nozzle = type(torchdg.get_problem(NOZZLE))
X = torch.linspace(0, 1, 60, dtype=torch.float64)[:, None]


def gas(density, mach, pressure):
    momentum = mach * (1.4 * pressure * density) ** 0.5
    return density, momentum, pressure / 0.4 + momentum**2 / (2 * density)


def section_over_throat(x, narrowing):
    return (1 - narrowing * (-30 * (f64(x) - 0.5) ** 2).exp()) / (1 - narrowing)


def assert_is_choked(u, narrowing):
    rho, momentum, energy = u
    mach = momentum / (0.56 * (rho * energy - momentum**2 / 2)).sqrt()
    assert ((mach > 1) == (X > 0.5)).all()
    close(((1 + 0.2 * mach**2) / 1.2) ** 3 / mach, section_over_throat(X, narrowing), 1e-8)


class Choked(Nozzle):
    def boundary_value(self, at):
        mach, ratio = 0.3, section_over_throat(0.0, at.narrowing)
        for _ in range(100):
            mach = ((1 + 0.2 * mach**2) / 1.2) ** 3 / ratio
        return gas(1.0, at.mach * mach, 1.0)  # here `mach` is the fraction of the flow that chokes


@pytest.mark.slow
def test_the_boundary_value_that_chokes_goes_on_supersonic_and_its_neighbours_do_not():
    at = point(mach=[1, 1, 0.99, 1.01], narrowing=[0.15, 0.45, 0.3, 0.3]).replace(x=X)
    u = torch.stack(Choked().steady_state(at))
    assert_is_choked(u[..., :2], at.narrowing[:2])
    assert u[0, -1, 2].item() == pytest.approx(1, abs=1e-9) and u[..., 3].isnan().all()


@pytest.mark.slow
def test_the_gradient_crosses_the_sonic_point():
    class Weir(torchdg.Problem):
        equation = torchdg.ShallowWater(lambda at: (-2 * at.x,), gravity=1.0)
        domain = (-0.5, 0.5)
        parameters = torchdg.ParameterBox(depth=1.0)

        def boundary_value(self, at):
            critical = 0.5
            for _ in range(80):  # the head at the inlet, 0.25 below the crest, is 1.5 critical depths above it
                critical = (at.depth + critical**3 / (2 * at.depth**2) - 0.25) / 1.5
            return at.depth, critical**1.5

    depth = f64([1.0]).requires_grad_()
    h, q = Weir().steady_state(torchdg.Point({"depth": depth, "x": f64([[0.5]])}))
    # The ends have one energy, so h is the other root of a cubic whose first is the inlet's depth.
    expected = q**2 / (4 * depth**2) * (1 + (1 + 8 * depth**3 / q**2).sqrt())
    close(h, expected, 1e-10)
    close(*(torch.autograd.grad(value.sum(), depth, retain_graph=True)[0] for value in (h, expected)), 1e-7)


@pytest.mark.slow
def test_too_much_flow_is_named_and_the_advice_finds_the_flow_that_chokes():
    with pytest.raises(
        torchdg.NoSteadyStateError, match=r"sonic point near x = 0\.41.*Dirichlet\(value\) in `boundaries`"
    ):
        torchdg.convergence(Nozzle(), Nozzle.parameters.centre(mach=0.6))

    class Laval(torchdg.Problem):
        equation, domain = Nozzle.equation, (0.0, 1.0)
        parameters = torchdg.ParameterBox(narrowing=(0.2, 0.4))
        boundaries = {
            "left": torchdg.Dirichlet(lambda at: gas(1.0, 0.0, 1.0)),
            "right": torchdg.Dirichlet(lambda at: gas(0.06, 0.0, 0.02)),
        }

    at = point(narrowing=[0.22, 0.38]).replace(x=X)
    assert_is_choked(Laval().steady_state(at), at.narrowing)
