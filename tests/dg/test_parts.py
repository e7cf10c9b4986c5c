import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchdg
from tests.helpers import close, f64, point
from torchdg.dg.element import quadrature_rule
from torchdg.dg.fluxes import FLUXES, RiemannProblem

depths, discharges = st.floats(0.1, 10), st.floats(-20, 20)
states = st.tuples(depths, discharges, discharges).map(lambda u: tuple(f64(u)))
WATER, AT = torchdg.ShallowWater(dimension=2), point(x=0.0, y=0.0)


@pytest.mark.parametrize("size", [2, 3, 5, 16, 64])
@pytest.mark.parametrize(("family", "lost"), [("legendre", 1), ("lobatto", 3)])
def test_a_rule_is_exact_up_to_its_degree(family, lost, size):
    rule = quadrature_rule(family, size)
    for power in range(2 * size - lost + 1):
        assert rule.weights @ rule.nodes**power == pytest.approx((1 - power % 2) / (power + 1), abs=1e-14)


@pytest.mark.parametrize("name", FLUXES)
@given(u=states, axis=st.integers(0, 1))
def test_a_numerical_flux_is_consistent(name, u, axis):
    torch.testing.assert_close(f64(FLUXES[name](RiemannProblem(WATER, axis, u, u, AT))), f64(WATER.flux(u, AT, axis)))


@pytest.mark.parametrize("name", FLUXES)
@given(left=states, right=states)
def test_a_numerical_flux_has_no_favoured_side(name, left, right):
    mirror = f64([1, -1, 1])
    mirrored = FLUXES[name](RiemannProblem(WATER, 0, tuple(mirror * f64(right)), tuple(mirror * f64(left)), AT))
    torch.testing.assert_close(f64(FLUXES[name](RiemannProblem(WATER, 0, left, right, AT))), -mirror * f64(mirrored))


def test_hll_is_upwind_in_supercritical_flow():
    left, right = tuple(f64([1, 9, 1])), tuple(f64([0.5, 5, 2]))
    close(f64(FLUXES["hll"](RiemannProblem(WATER, 0, left, right, AT))), f64(WATER.flux(left, AT, 0)), 1e-12)
