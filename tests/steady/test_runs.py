"""Runs and gains of problems whose steady state is computed."""

import csv
import json
from pathlib import Path

import pytest
import torch

import torchdg
from tests.helpers import STRANGERS, close
from tests.strangers import Smoke
from torchdg.problems import computed
from torchdg.problems.definition import on_grid
from torchdg.problems.parameters import ensemble

MOUND = torchdg.get_problem("shallow-water-mound")
ROW = ("shifted", 1, "c")


def test_a_run_starts_from_the_prior_and_computes_no_reference(monkeypatch, cli):
    monkeypatch.setattr(computed, "solve_reference", None)
    mu, x = MOUND.parameters.sample(2), torch.tensor([[1.9, 0.7], [3.0, 1.5]], dtype=torch.float64)
    prior = torch.stack(torchdg.load_prior(MOUND)(ensemble(MOUND.parameters, mu).replace(x=x[:, :1], y=x[:, 1:])))

    def raised(at):
        depth, *discharge = MOUND.steady_state(at)
        return depth + 1e-3, *discharge

    solver = torchdg.Solver(MOUND, degree=1)
    close(solver.solve(mu, 0).evaluate(x), prior.permute(2, 0, 1), 1e-14)
    close(solver.solve(mu, 0, initial=raised).evaluate(x)[:, 0], prior[0].T + 1e-3, 1e-14)
    assert cli("solve shallow-water-mound --degree 1 --final-time 0.01 --out mound.npz").status == 0


@pytest.mark.slow
def test_the_mound_meets_its_gains_and_its_reference_keeps_the_discharge():
    statistics = torchdg.gain_statistics(MOUND, 32, bases=["shifted"])
    for record, wanted in zip(statistics, (1000, 100, 100), strict=True):
        assert record["mean"] >= wanted and record["min"] >= 20 and record["failed"] == 0, record
    at = on_grid(MOUND, ensemble(MOUND.parameters, statistics.mu[:4]), 201)
    through_sections = torch.trapezoid(MOUND.steady_state(at)[1].unflatten(0, (201, 201)), dx=1 / 200, dim=1)
    close(through_sections / at.discharge, 1.0, 1e-5)


@pytest.mark.parametrize("flaw", [0.1, 1e-9])
@pytest.mark.slow
def test_a_gain_that_the_reference_cannot_resolve_is_a_lower_bound(flaw):
    def prior(at):
        return Smoke().truth(at)[0] + flaw * at.x**2

    with_formula = type("Smoke", (Smoke,), {"steady_state": Smoke.truth})()
    options = {"samples": 3, "degrees": [1], "bases": ["shifted"], "prior": prior, "nodes": 6}
    found, true = (torchdg.gain_statistics(problem, **options) for problem in (Smoke(), with_formula))
    if flaw > 1e-6:
        close(found.gains[ROW] / true.gains[ROW], 1.0, 0.1)
        assert not found.is_lower_bound[ROW].any() and "≥" not in str(found) and not found.notes
    else:
        assert (found.gains[ROW] < true.gains[ROW]).all() and (found.gains[ROW] > 1e3).all()
        assert found.is_lower_bound[ROW].all() and "≥" in str(found) and found.records[0]["lower_bounds"] == 3


@pytest.mark.slow
def test_the_commands_mark_lower_bounds(cli):
    duct = f"{STRANGERS}:Duct"
    status, out, err = cli(f"gains {duct} --samples 3 --degrees 1 --bases shifted --out gains.csv --plot gains.png")
    assert status == 0 and "≥" in out and "marks a lower bound" in err
    assert {
        row["shifted_q1_p_is_lower_bound"] for row in csv.DictReader(Path("gains.csv").read_text().splitlines())
    } == {"1"}
    records = json.loads(cli(f"convergence {duct} --degrees 1 --cells 5 10 --bases shifted --format json").out)
    assert all(r["lower_bounds"] == 1 and r["order"] is None and r["reference_error"] < 1e-8 for r in records)
