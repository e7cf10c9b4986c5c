import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import torchdg
from tests.helpers import RIVER, close
from torchdg.studies import gains

ADVECTION = torchdg.get_problem("advection")
SMALL = {"samples": 40, "degrees": [0], "bases": ["shifted"]}
RESUMABLE = SMALL | {"memory": 1e-4, "checkpoint": "chunks"}
ROW = ("shifted", 0, "u")


def interrupt(share):
    if share > 0.6:
        raise KeyboardInterrupt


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


@pytest.mark.slow
def test_an_interrupted_study_resumes_without_redoing_its_finished_chunks(monkeypatch):
    measured, measure = [], gains.GainStudy._measure
    monkeypatch.setattr(gains.GainStudy, "_measure", lambda *a: (measure(*a), measured.append(a[2]))[0])

    options = RESUMABLE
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


@pytest.mark.parametrize("part", ["boundary value", "source in NumPy"])
@pytest.mark.slow
def test_a_study_does_not_resume_from_chunks_that_an_edit_to_part_of_the_box_has_changed(part):
    class Decay(torchdg.Advection):
        def source(self, u, at):
            return (-u[0] * torch.as_tensor(np.where(at.rate.numpy() > 1.9, edits["source in NumPy"], 1.0)),)

    class Edited(torchdg.Problem):
        equation, domain, parameters = Decay(), (0.0, 1.0), torchdg.ParameterBox(rate=(1.0, 2.0))

        def steady_state(self, at):
            return (torch.where(at.rate > 1.9, edits["boundary value"], 1.0) * (-at.x).exp(),)

    edits = {"boundary value": 1.0, "source in NumPy": 1.0}
    options = RESUMABLE | {"prior": lambda at: (-at.x).exp() + 1e-4 * at.x**2, "compile": "off"}
    with pytest.raises(KeyboardInterrupt):
        torchdg.gain_statistics(Edited(), progress=interrupt, **options)
    before = torchdg.gain_statistics(Edited(), **options | {"checkpoint": None})
    edits[part] = 1.5
    resumed, fresh = (torchdg.gain_statistics(Edited(), **options | {"checkpoint": name}) for name in ("chunks", None))
    assert not torch.equal(fresh.gains[ROW][:20], before.gains[ROW][:20])
    assert torch.equal(resumed.gains[ROW], fresh.gains[ROW])


@pytest.mark.slow
def test_a_hydrograph_plays_no_part_in_a_study():
    shutil.copytree(RIVER.parent, "river")
    options = {"samples": 3, "degrees": [1], "bases": ["shifted"], "final_time": 300}
    first = torchdg.gain_statistics(torchdg.get_problem("river/case.yaml"), **options)
    assert all(record["min"] > 1e6 for record in first)
    Path("river/flood.csv").write_text("time,discharge\n0,3\n900,5\n")
    second = torchdg.gain_statistics(torchdg.get_problem("river/case.yaml"), **options)
    assert all(torch.equal(row, second.gains[key]) for key, row in first.gains.items())


def test_the_title_of_a_square_mesh_counts_both_axes(cli):
    status, out, _ = cli("gains shallow-water-2d --samples 2 --degrees 0 --bases shifted --cells 3 --final-time 0")
    assert status == 0 and "2 samples, 3x3 cells" in out


@pytest.mark.slow
def test_a_variable_that_stays_zero_shows_no_gain_and_is_no_failure(cli):
    atmosphere = torchdg.get_problem("atmosphere")

    def prior(at):
        rho, _, _, energy = atmosphere.steady_state(at)
        return rho, 1e-9 * at.x.sin(), 0.0, energy

    across, upwards = torchdg.gain_statistics(atmosphere, 2, degrees=[2], bases=["shifted"], prior=prior).records[1:3]
    assert (across["mean"], across["failed"]) == (None, 0) and upwards["mean"] > 100
    status, out, err = cli("gains atmosphere --samples 2 --degrees 0 --bases shifted --plot gains.png")
    assert status == 0 and "–" in out and "zero everywhere" in err and Path("gains.png").exists()


@pytest.mark.parametrize("memory", [None, 3e-5])
@pytest.mark.slow
def test_every_row_is_charged_for_the_prior_that_the_rows_share(memory, monkeypatch):
    """The clock advances only while the prior is evaluated."""
    problem, clock = torchdg.get_problem("advection"), [0.0]

    def prior(at):
        clock[0] += 1
        return problem.steady_state(at)

    monkeypatch.setattr("torchdg.studies.comparison.perf_counter", lambda: clock[0])
    study = torchdg.gain_statistics(problem, 6, prior=prior, degrees=[0, 1], memory=memory, compile="off")
    (seconds,) = {record["seconds"] for record in study.records}
    assert {record["polynomial_seconds"] for record in study.records} == {0}
    assert seconds == 2 if memory is None else seconds > 2  # the nodes and the faces, for each chunk
