"""Steady flow against the energy and momentum balances, and against SciPy."""

import numpy as np
import pytest
import torch
from scipy.optimize import brentq

import torchdg
from experiments.rivers import river
from experiments.studies import rough_beds
from tests.cases import steady
from tests.helpers import close, f64
from torchdg.problems.definition import lengths_of
from torchdg.problems.parameters import ensemble
from torchdg.steady.residual import steady_residual

G = 9.81
WEIRS = {"x": [0, 10, 20, 30, 50, 60, 70, 90], "z": [1, 1, 1.5, 0.6, 0.6, 0.9, 0, 0]}


def state(problem, mu, x):
    return problem.steady_state(ensemble(problem.parameters, mu).replace(x=f64(x)[:, None]))[0]


@pytest.mark.slow
def test_a_rough_backwater_is_that_of_scipy():
    x, z = rough_beds.random_bed(0, 0.3, 1.5)
    problem = river({"bed": {"x": x, "z": z}}, parameters={"discharge": 4, "downstream_depth": 5, "manning": 0.03})
    close(steady(problem, rough_beds.PLACES), rough_beds.backwater(x, z, 4), 1e-4)


@pytest.mark.slow
def test_each_weir_is_a_control_and_each_jump_keeps_its_momentum():
    problem = river({"bed": WEIRS}, parameters={"discharge": [0.3, 0.6], "downstream_depth": 0.9})
    x, mu = torch.linspace(0, 90, 90_001, dtype=torch.float64), problem.parameters.sample(3)
    for h, q in zip(state(problem, mu, x).T, mu[:, 0], strict=True):
        head, critical = problem.reach.relief(x) + 1 + h + q**2 / (2 * G * h**2), (q**2 / G) ** (1 / 3)
        jumps = (h.diff() > 0.05).nonzero()[:, 0]
        momentum = q**2 / h + G * h**2 / 2
        assert len(jumps) == 2 and (momentum[jumps + 1] / momentum[jumps] - 1).abs().max() < 2e-3
        for stretch, crest in ((slice(jumps[0] + 1), 1.5), (slice(jumps[0] + 1, jumps[1] + 1), 0.9)):
            close(head[stretch], crest + 1.5 * critical, 1e-6)


@pytest.mark.parametrize("slope", [2e-4, 0.009, 0.05])
def test_one_set_up_gives_the_normal_depth_in_any_regime(slope):
    def carried(h):
        return 8 * h * (8 * h / (8 + 2 * h)) ** (2 / 3) * slope**0.5 / 0.025

    bed = {"x": [0, 3000], "z": [3000 * slope, 0]}
    problem = river({"bed": bed}, width=8, outlet="normal-depth", parameters={"discharge": 12, "manning": 0.025})
    close(steady(problem, [0, 1234, 3000]), brentq(lambda h: carried(h) - 12, 0.01, 9, xtol=1e-14), 1e-9)


@pytest.mark.parametrize(
    ("outlet", "depth"),
    [
        ("critical", (4 / G) ** (1 / 3)),
        ({"level": 101.7}, 1.7),
        ({"rating": "rating.csv"}, 1.5),
        ({"normal-depth": 0.0036}, 1),
    ],
)
def test_each_outlet_has_its_depth(outlet, depth):
    tables = {"bed": {"x": [0, 1000], "z": [101, 100]}, "rating": {"stage": [100, 101, 102], "flow": [0, 1, 3]}}
    close(steady(river(tables, outlet=outlet, parameters={"discharge": 2, "manning": 0.03}), [1000]), depth, 1e-7)


def test_it_solves_the_equation_that_the_solver_advances_and_that_a_prior_learns():
    bed = {"x": [0, 300, 700, 1000], "z": [101, 100.9, 100.2, 100], "width": [12, 9, 15, 11]}
    problem = river({"bed": bed}, parameters={"discharge": [15, 25], "downstream_depth": 1.9, "manning": 0.03})
    at = ensemble(problem.parameters, problem.parameters.sample(3)).replace(x=f64(np.arange(5.0, 1000, 37))[:, None])
    close(steady_residual(problem.equation, problem.steady_state, at, lengths_of(problem))[1], 0.0, 1e-7)  # of 0.2
    close(problem.residual(problem.steady_state, at)[0], 0.0, 1e-6)


@pytest.mark.slow
def test_the_residual_may_be_the_first_thing_asked_of_a_river():
    problem = river({"bed": WEIRS}, outlet="critical", parameters={"discharge": 0.4})
    at = ensemble(problem.parameters, problem.parameters.centre()).replace(x=f64([[15.0]]))
    assert problem.residual(problem.steady_state, at.replace(discharge=f64([0.5])))[0].abs() < 1e-6
    assert problem.residual(torchdg.Prior(problem), at)[0].abs() > 1


@pytest.mark.slow
def test_the_gradient_meets_differences_in_every_regime():
    problem = river({"bed": WEIRS}, width=4, parameters={"discharge": 1.6, "downstream_depth": 0.9, "manning": 0.02})
    x, mu = [5, 22, 45, 61, 85], problem.parameters.centre()
    found = torch.autograd.functional.jacobian(lambda mu: state(problem, mu, x)[:, 0], mu)[:, 0]
    steps = 1e-5 * mu * torch.eye(3)
    expected = (state(problem, mu + steps, x) - state(problem, mu - steps, x)) / (2e-5 * mu)
    torch.testing.assert_close(found, expected, rtol=2e-3, atol=1e-6)


@pytest.mark.slow
def test_a_sample_does_not_depend_on_its_batch():
    problem = river(
        {"bed": WEIRS}, parameters={"discharge": [0.1, 3], "downstream_depth": [0.2, 2], "manning": [0, 0.05]}
    )
    mu, x = problem.parameters.sample(450), np.linspace(0, 90, 101)
    close(state(problem, mu[:5], x), state(problem, mu, x)[:, :5], 1e-8)


@pytest.mark.parametrize(
    ("parameters", "reason"),
    [
        ({"discharge": 0, "downstream_depth": 0.7}, r"the bed is dry near x = 6[23]"),
        ({"discharge": 1, "upstream_depth": 0.8}, r"below the critical depth, 0\.467.*downstream_depth or an outlet"),
    ],
)
def test_a_sample_with_no_steady_state_is_told_why(parameters, reason):
    with pytest.raises(torchdg.NoSteadyStateError, match=reason):
        torchdg.convergence(river({"bed": WEIRS}, parameters=parameters))
