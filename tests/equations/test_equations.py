import pytest
import torch

import torchdg
from tests.helpers import close, f64, point
from torchdg.equations.base import with_fields

AT = {"x": 0.3, "y": 0.1, "kappa": 2.0, "gamma": 2.5, "alpha": 0.7}


@pytest.mark.parametrize(
    ("equation", "u", "axis"),
    [
        (torchdg.Advection(), [0.4], 0),
        (torchdg.ShallowWater(), [1.3, -0.7], 0),
        (torchdg.ShallowWater(dimension=2, gravity=2), [1.3, -0.7, 0.4], 0),
        (torchdg.ShallowWater(dimension=2), [1.3, -0.7, 0.4], 1),
        *((torchdg.EulerPoisson(law), [0.9, 0.3, 2.0], 0) for law in ("polytropic", "temperature", "ideal-gas")),
    ],
)
def test_wave_speeds_are_the_extreme_eigenvalues_of_the_flux_jacobian(equation, u, axis):
    at, u = with_fields(equation, point(**AT)), f64(u)
    jacobian = torch.autograd.functional.jacobian(lambda u: torch.stack(equation.flux(tuple(u), at, axis)), u)
    eigenvalues = torch.linalg.eigvals(jacobian).real
    close(f64(equation.wave_speeds(tuple(u), at, axis)), [eigenvalues.min(), eigenvalues.max()], 1e-6)
    close(f64(equation.fastest_wave(tuple(u), at, axis)), eigenvalues.abs().max(), 1e-12)


def test_friction_balances_the_slope_at_the_normal_depth():
    slope, manning, discharge = 0.002, 0.03, 1.7
    equation = torchdg.ShallowWater(lambda at: (-slope + 0 * at.x,), friction=True)
    depth = (manning * discharge / slope**0.5) ** 0.6
    at = with_fields(equation, point(x=0.0, manning=manning))
    close(equation.source((f64(depth), f64(discharge)), at)[1], 0.0, 1e-15)


def test_a_misspelt_parameter_suggests_the_right_one():
    with pytest.raises(AttributeError, match="Did you mean 'kappa'"):
        _ = point(**AT).kapa
