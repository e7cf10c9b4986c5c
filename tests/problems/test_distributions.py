"""Parameters that are not uniform, and the designs that draw them. SciPy gives the expected distributions."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchdg
from tests.cases import PARAMETERS, complaints, load
from torchdg import LogNormal, Normal, ParameterBox, Triangular

KNOWN = [
    (Normal(3, 0.5), stats.norm(3, 0.5)),
    (Normal(1, 2, low=0, high=3), stats.truncnorm(-0.5, 1, 1, 2)),
    (LogNormal(0.03, 0.4), stats.lognorm(0.4, scale=0.03)),
    (Triangular(1, 2, 5), stats.triang(0.25, 1, 4)),
    (Triangular(1, 1, 5), stats.triang(0, 1, 4)),
    ((2, 3), stats.uniform(2, 1)),
]


@pytest.mark.parametrize(("sampling", "distance"), [("random", 0.035), ("sobol", 4e-4), ("latin", 4e-4)])
def test_each_parameter_has_its_distribution(sampling, distance):
    box = ParameterBox(fixed=7, **{f"p{index}": ours for index, (ours, _) in enumerate(KNOWN)})
    mu = box.sample(4096, seed=3, sampling=sampling)
    assert box.contains(mu).all() and (mu[:, 0] == 7).all() and torch.equal(mu, box.sample(4096, 3, sampling))
    assert abs(np.corrcoef(mu[:, 1:].T) - np.eye(len(KNOWN))).max() < 0.07
    for column, middle, (_, theirs) in zip(mu.T[1:], box.centre()[0, 1:], KNOWN, strict=True):
        assert stats.kstest(column, theirs.cdf).statistic < distance and middle == pytest.approx(theirs.median())


def test_a_case_takes_each_distribution_with_units():
    given = {
        "discharge": {"triangular": [1, 2, 4]},
        "downstream_depth": {"normal": ["150 cm", "10 cm"]},
        "manning": {"lognormal": {"median": 0.03, "sigma": 0.2}},
    }
    expected = {"discharge": Triangular(1, 2, 4), "downstream_depth": Normal(1.5, 0.1), "manning": LogNormal(0.03, 0.2)}
    assert load(parameters=given).parameters.distributions == expected


def test_a_normal_that_reaches_below_zero_is_refused_with_a_remedy():
    (message,) = complaints(parameters=PARAMETERS | {"manning": {"normal": [0.03, 0.01]}})
    assert "goes down to -0.01" in message and "{normal: {mean: 0.03, sd: 0.01, low: 0.003}}" in message


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"lognormal": [0.03, 0.2]}, "{lognormal: {median: NUMBER, sigma: NUMBER}}"),
        ({"gaussian": [1, 2]}, "unknown distribution 'gaussian'"),
        ({"normal": [0.03, 0]}, "sd must be a finite number, above zero"),
        ({"normal": {"mean": 0.03, "sd": 0.001, "low": 1}}, "within reach of the mean"),
        ({"triangular": [1, 3, 2]}, "must rise in that order"),
    ],
)
def test_a_mistake_is_named(given, cause):
    assert cause in complaints(parameters=PARAMETERS | {"manning": given})[0]


def test_the_command_takes_the_design(cli):
    assert cli("solve advection --samples 8 --sampling latin --final-time 0 --out s.npz").status == 0
    assert sorted((np.load("s.npz")["alpha"] - 0.5) // (0.5 / 8)) == list(range(8))
    with pytest.raises(torchdg.InputError, match="Did you mean 'sobol'"):
        ParameterBox(a=1).sample(2, sampling="Sobol'")
