import pytest
import torch

import torchdg
from tests.helpers import close, order


class FreeFall(torchdg.Problem):
    """In free fall, a lump of density is carried along at a uniform pressure."""

    equation = torchdg.Euler(gravity=2.0)
    domain, parameters, boundaries = ((0.0, 1.0), (0.0, 1.0)), torchdg.ParameterBox(wind=0.5), torchdg.Periodic()

    def exact(self, at):
        rho = 2 + torch.sin(2 * torch.pi * (at.x - at.wind * at.t)) * torch.cos(2 * torch.pi * (at.y + at.t**2)) / 2
        return rho, rho * at.wind, -2 * rho * at.t, 1 / 0.4 + rho * (at.wind**2 + 4 * at.t**2) / 2

    def initial_state(self, at):
        return self.exact(at.replace(t=0 * at.x))


@pytest.mark.slow
def test_a_gas_in_free_fall_converges_to_its_exact_solution():
    solutions = [torchdg.Solver(FreeFall(), cells=n, degree=1, basis="polynomial").solve([0.5], 0.2) for n in (12, 24)]
    assert (order(*(solution.error(FreeFall().exact) for solution in solutions)) > 1.85).all()


@pytest.mark.slow
def test_the_warm_bubble_starts_to_rise_as_buoyancy_says_and_keeps_its_mass():
    problem, time = torchdg.get_problem("warm-bubble"), 20.0
    mu = problem.parameters.centre(warming=0.5)
    solution = torchdg.Solver(problem, degree=2).solve(mu, times=torch.linspace(0, time, 21).tolist())
    rho, across, upwards, _ = solution.history([[500.001, 350.001]])[0, :, :, 0].T
    # A round bubble shares its buoyancy equally with the air that it pushes aside. The walls take a little more.
    free = 9.81 * 0.5 / 300.5 / 2 * time
    assert 0.85 * free < upwards[-1] / rho[-1] < free and abs(across[-1]) < 1e-3 * upwards[-1]
    mass = solution.cell_averages()[0, :, 0].mean(dim=(1, 2))
    close(mass / mass[0], 1.0, 1e-13)


@pytest.mark.slow
def test_the_shipped_atmosphere_stays_at_rest():
    for record in torchdg.gain_statistics(torchdg.get_problem("atmosphere"), 8, degrees=[1], bases=["shifted"]):
        assert record["variable"] == "Q1" or record["min"] > 100


@pytest.mark.parametrize("options", [{"gamma": 1}, {"gravity": -1}, {"dimension": 3}])
def test_bad_constants_are_refused(options):
    with pytest.raises(torchdg.InputError, match=next(iter(options))):
        torchdg.Euler(**options)
