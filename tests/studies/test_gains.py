from pathlib import Path

import pytest
import torch

import torchdg
from tests.helpers import close
from torchdg.studies import gains

ADVECTION = torchdg.get_problem("advection")
SMALL = {"samples": 40, "degrees": [0], "bases": ["shifted"]}
ROW = ("shifted", 0, "u")


def test_a_gain_is_the_ratio_of_two_errors_and_the_statistics_are_its_own():
    statistics = torchdg.gain_statistics(ADVECTION, **SMALL)
    polynomial, shifted = (
        torchdg.Solver(ADVECTION, degree=0, basis=basis).solve(statistics.mu).error()[:, 0, 0]
        for basis in ("polynomial", "shifted")
    )
    expected, (record,) = polynomial / shifted, statistics.records
    close(statistics.gains[ROW] / expected, 1.0, 1e-9)
    for key, value in {"min": 0, "p05": 0.05, "median": 0.5, "max": 1}.items():
        assert record[key] == pytest.approx(expected.quantile(value).item())
    assert record["mean"] == pytest.approx(expected.mean().item())
    assert record["worst_mu"].split()[0] == f"alpha={statistics.mu[expected.argmin(), 0]:.6g}"


def test_the_l2_norm_is_the_true_one():
    solution = torchdg.Solver(ADVECTION, cells=4, degree=0, basis="polynomial").solve(
        ADVECTION.parameters.centre(), 0, initial=lambda at: at.x
    )
    assert solution.error(lambda at: at.x).item() == pytest.approx(0.25 / 12**0.5, rel=1e-14)
    assert solution.error(lambda at: at.x, "nodal").item() == pytest.approx(0.125 * 2**0.5, rel=1e-14)


def test_the_same_seed_gives_the_same_gains_whatever_the_chunks():
    whole, again, chunked, other = (
        torchdg.gain_statistics(ADVECTION, **SMALL, **options).gains[ROW]
        for options in ({}, {}, {"memory": 1e-4}, {"seed": 1})
    )
    assert torch.equal(whole, again) and not torch.equal(whole, other)
    close(chunked / whole, 1.0, 1e-6)  # round-off of 1e-17 on errors of 1e-10


def test_an_interrupted_study_resumes_without_redoing_its_finished_chunks(monkeypatch):
    measured, measure = [], gains._measure_chunk
    monkeypatch.setattr(gains, "_measure_chunk", lambda *a: (measure(*a), measured.append(len(a[3])))[0])

    def interrupt(share):
        if share > 0.6:
            raise KeyboardInterrupt

    options = SMALL | {"memory": 1e-4, "checkpoint": "chunks"}
    with pytest.raises(KeyboardInterrupt):
        torchdg.gain_statistics(ADVECTION, progress=interrupt, **options)
    assert 0 < sum(measured) < 40
    finished = list(measured)
    torchdg.gain_statistics(ADVECTION, **options, cfl=0.05)  # another study must not take them
    assert sum(measured) == sum(finished) + 40
    measured[:] = finished
    resumed = torchdg.gain_statistics(ADVECTION, **options)
    assert sum(measured) == 40 and not list(Path("chunks").iterdir())
    assert torch.equal(resumed.gains[ROW], torchdg.gain_statistics(ADVECTION, **options).gains[ROW])
