import pytest
import torch

import torchdg
from tests.helpers import Transport
from torchdg import Status


class Explosive(Transport):
    """u′ = βu² from u = 1 reaches infinity at t = 1/β."""

    equation = torchdg.Advection()
    parameters = torchdg.ParameterBox(alpha=0.0, beta=(0.0, 20.0))

    def initial_state(self, at):
        return (1.0,)


@pytest.mark.slow
def test_a_sample_that_blows_up_is_frozen_and_the_others_finish():
    solver = torchdg.Solver(Explosive(), basis="polynomial", cfl=0.1)
    solution = solver.solve([[0, 1.0], [0, 10.0], [0, 2.0]], 0.25)
    assert solution.status.tolist() == [Status.OK, Status.BLEW_UP, Status.OK]
    assert solution.time[1] == pytest.approx(0.1, abs=1e-3)
    assert solution.evaluate([0.5])[[0, 2], 0, 0].tolist() == pytest.approx([4 / 3, 2], rel=1e-5)
    assert solution.evaluate([0.5]).isfinite().all()
    (line,) = solution.failures()
    assert "sample 1 (alpha=0 beta=10) at t=0.1" in line and "blew up" in line


def test_a_choked_sample_is_reported_and_left_out_of_the_statistics():
    problem = torchdg.get_problem("shallow-water-subcritical")
    mu = problem.parameters.sample(4)
    mu[2, 1] = 9.0
    options = {"degrees": [1], "bases": ["shifted"], "final_time": 0.005}
    with pytest.warns(torchdg.TorchDGWarning, match="outside the box"):
        statistics = torchdg.gain_statistics(problem, mu=mu, **options)
        solution = torchdg.Solver(problem).solve(mu, 0.005)
    assert solution.status.tolist() == [0, 0, Status.NO_STEADY_STATE, 0]
    assert solution.evaluate([0.5]).isnan().flatten(1).all(dim=1).tolist() == [False, False, True, False]
    sound = torchdg.gain_statistics(problem, mu=mu[[0, 1, 3]], **options)
    for record, expected in zip(statistics, sound, strict=True):
        assert (record["samples"], record["failed"]) == (4, 1)
        assert record["mean"] == pytest.approx(expected["mean"], rel=1e-5)
    assert "beta=9" in statistics.failures[0] and "no steady state" in statistics.failures[0]


def test_an_unstable_time_step_ends_in_a_status():
    problem = torchdg.get_problem("shallow-water-subcritical")
    solution = torchdg.Solver(problem, basis="polynomial", cfl=2.0).solve(problem.parameters.sample(3), 1.0)
    assert not solution.ok.any() and (solution.time < 1).all()


def test_initial_data_that_are_not_finite_get_a_status():
    solver = torchdg.Solver(Transport(), basis="polynomial")
    solution = solver.solve([[0.5], [1.0]], initial=lambda at: torch.sqrt(0.7 - at.height))
    assert solution.status.tolist() == [Status.OK, Status.BLEW_UP]
