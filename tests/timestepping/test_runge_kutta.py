import numpy as np
import pytest

import torchdg
from tests.helpers import Basin, Transport, order, rippled
from torchdg.timestepping.runge_kutta import METHODS


@pytest.mark.parametrize("name", METHODS)
def test_the_order_conditions_hold_to_round_off(name):
    *a, b = METHODS[name].tableau()
    a = np.array(a)
    c = a.sum(axis=1)
    conditions = [
        [(b.sum(), 1)],
        [(b @ c, 1 / 2)],
        [(b @ c**2, 1 / 3), (b @ a @ c, 1 / 6)],
        [(b @ c**3, 1 / 4), (b * c @ a @ c, 1 / 8), (b @ a @ c**2, 1 / 12), (b @ a @ a @ c, 1 / 24)],
    ]
    for group in conditions[: METHODS[name].order]:
        for value, expected in group:
            assert value == pytest.approx(expected, abs=5e-16 * max(1, abs(a).max() * abs(b).max()))


@pytest.mark.parametrize(
    ("name", "expected"), [("euler", 1), ("ssprk2", 2), ("ssprk53", 3), ("ssprk104", 4), ("lsrk144", 4)]
)
@pytest.mark.slow
def test_each_integrator_has_its_order_in_time(name, expected):
    problem = torchdg.get_problem("advection")
    courant = 0.1 / METHODS[name].stability

    def values(cfl):
        solver = torchdg.Solver(problem, cells=4, degree=1, basis="polynomial", integrator=name, cfl=cfl)
        return solver.solve(problem.parameters.centre(), 0.25, initial=rippled(problem, 0.5)).evaluate([0.3, 0.8])

    coarse, middle, fine = (values(courant / n) for n in (8, 16, 32))
    assert order((coarse - middle).norm(), (middle - fine).norm()) == pytest.approx(expected, abs=0.15)


def test_each_sample_takes_the_steps_that_its_own_waves_need():
    solution = torchdg.Solver(Basin(gravity=1), cells=10, degree=1, cfl=0.1).solve([[1.0], [4.0], [25.0]], 0.1)
    assert solution.steps.tolist() == [10, 20, 50]


def test_every_output_time_is_met_exactly():
    problem, times = Transport(), [0.0, 0.0123, 0.1, 0.30001]
    solution = torchdg.Solver(problem, degree=4).solve([[0.5], [1.0]], times=times)
    assert solution.times.tolist() == times and solution.time.tolist() == [times[-1]] * 2
    assert solution.error(problem.exact).max() < 1e-6
