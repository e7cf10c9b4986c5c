import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest
import torch

from experiments.studies import PROBLEMS
from tests.helpers import RIVER, python


def test_list_names_every_problem(cli):
    assert tuple(line for line in cli("list").out.splitlines() if not line.startswith(" ")) == (
        *PROBLEMS,
        "shallow-water-mound",
        "atmosphere",
        "warm-bubble",
        "tokamak",
        "tokamak-d-shaped",
    )


def test_help_does_not_import_torch():
    result = python("-X", "importtime", "-m", "torchdg", "--help")
    assert "convergence" in result.stdout and not any(line.endswith(" torch") for line in result.stderr.splitlines())


@pytest.mark.slow
def test_the_commands_import_no_slow_library_that_they_may_not_need():
    result = python("-c", "import sys, torchdg.cli.commands; print(*sys.modules)")
    assert result.stdout and not {"scipy", "matplotlib", "rasterio", "pint", "xarray"} & set(result.stdout.split())


@pytest.mark.slow
def test_gains_prints_json_and_saves_every_sample(cli):
    status, out, _ = cli("gains advection --samples 30 --degrees 0 2 --format json --out g.csv --plot g.png")
    records, table = json.loads(out), np.genfromtxt("g.csv", delimiter=",", names=True)
    assert status == 0 and len(records) == 6 and len(table) == 30 and Path("g.png").stat().st_size > 10_000
    for record in records:
        assert record.keys() >= {*"problem basis degree cells variable samples failed min mean max".split()}
        assert record["mean"] == pytest.approx(table[f"{record['basis']}_q{record['degree']}_u"].mean())


def test_the_gains_table_fits_a_terminal(cli):
    out = cli("gains shallow-water-subcritical --samples 3 --degrees 0 --final-time 0.001").out
    assert "multiplicative" in out and max(map(len, out.splitlines())) <= 120


def test_gains_reads_its_samples_from_a_table_and_exits_with_1_if_one_fails(cli):
    Path("mu.csv").write_text("U0;Beta;alpha\n0,15;0,7;0,6\n5;0,7;0,6\n")
    status, out, err = cli("gains advection --mu-file mu.csv --degrees 0 --bases shifted --format csv")
    (record,) = csv.DictReader(io.StringIO(out))
    assert (status, record["samples"], record["failed"]) == (1, "2", "1")
    assert "sample 1 (alpha=0.6 beta=0.7 u0=5) has no steady state" in err and err.count("warning") == 1


def test_convergence_gives_orders_and_gains_and_null_where_there_are_none(cli):
    out = cli(
        "convergence advection --mu u0=0.2 --degrees 1 --cells 10 20 --bases polynomial additive --format json"
    ).out
    first, second, enriched, _ = json.loads(out)
    assert first["order"] is None and first["gain"] is None
    assert second["order"] == pytest.approx(2, abs=0.05)
    assert enriched["gain"] == pytest.approx(first["error"] / enriched["error"])


def test_solve_writes_the_columns_of_the_contract(cli):
    assert cli("solve shallow-water-2d --samples 2 --cells 4x3 --degree 0 --snapshots 2 --out s.csv").status == 0
    lines = Path("s.csv").read_text().splitlines()
    assert lines[0] == "sample,time,x,y,h,Q1,Q2" and len(lines) == 1 + 2 * 3 * 12


@pytest.mark.parametrize(
    "line",
    [
        "gains --samples 2 --degrees 1",
        "convergence --degrees 1 --cells 10 20",
        "solve --samples 3 --gauge 500 --snapshots 4 --out s.nc --plot s.png",
    ],
)
@pytest.mark.slow
def test_a_channel_works_with_every_command_and_says_which_prior_it_uses(cli, line):
    status, _, err = cli(line, "--final-time=10", RIVER)
    assert status == 0 and "the prior is the reference steady state" in err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("gains advektion", "Did you mean 'advection'"),
        ("gains missing.py:Mine", "missing.py does not exist"),
        ("gains missing.yaml", "missing.yaml does not exist"),
        ("gains advection --bases additiv", "Did you mean 'additive'"),
        ("gains advection --bases polynomial", "compares an enriched basis"),
        ("gains shallow-water-2d --bases multiplicative", "singular where the prior vanishes"),
        ("gains advection --samples 0", "samples must be"),
        ("gains advection --samples nan", "invalid int value"),
        ("gains advection --samples 99999999999", "100,000,000"),
        ("gains advection --seed -1", "seed must be"),
        ("gains advection --cells -3", "cells must be"),
        ("gains advection --degrees 99", "from 0 to 12"),
        ("gains advection --final-time nan", "finite number"),
        ("gains advection --final-time 1e12", "steps, past the limit"),
        ("gains advection --prior none.safetensors", "does not exist"),
        ("gains advection --mu-file none.csv", "does not exist"),
        ("gains advection --out no/g.csv", "the folder no does not exist"),
        ("gains advection --plot g.doc", "cannot tell the format"),
        ("gains shallow-water-2d --cells 100000", "past the limit"),
        ("convergence advection --mu alfa=1", "Did you mean 'alpha'"),
        ("convergence advection --mu alpha", "NAME=NUMBER"),
        ("convergence advection --mu alpha=inf", "finite number"),
        ("convergence shallow-water-subcritical --mu beta=9", "choked"),
        ("solve shallow-water-subcritical --mu beta=9 --out s.csv", "choked"),
        ("solve euler-poisson-polytropic --mu kappa=0.1 --out s.csv", "density falls to zero"),
        ("solve advection --mu u0=0.1 --samples 2 --out s.csv", "not allowed with"),
        ("solve advection --out s.txt", "cannot tell the format"),
        ("solve advection --out s.csv --gauge 7 --plot s.png", "outside the domain"),
        ("solve advection --out s.csv --snapshots 0", "snapshots must be"),
        ("solve advection", "--out"),
        ("solve advection --gauge-out g.csv", "no gauges of its own"),
        ("solve advection --show u --out s.csv", "--show needs --plot"),
        ("solve advection --gauge 0.5 --out s.csv --gauge-out s.csv", "the same file"),
        ("solve advection --gauge 0.5 --gauge-out g.nc", "end its name in .csv"),
        ("solve shallow-water-2d --gauge 0.5 --gauge-out g.csv", "takes X,Y"),
        ("solve atmosphere --show presure --plot p.png", "Did you mean 'pressure'"),
        ("solve advection --deviation --out s.csv", "--deviation needs --plot"),
        ("gains advection --plot g.gif", "cannot tell the format"),
        ("calibrate advection --observations none.csv", "does not exist"),
        pytest.param(
            "solve advection --out s.csv --device cuda",
            "torch sees 0 GPUs",
            marks=pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU"),
        ),
    ],
)
def test_bad_input_gets_status_2_and_one_line_and_writes_nothing(cli, line, message):
    status, out, err = cli(line)
    assert (status, out) == (2, "") and message in err and len(err.splitlines()) == 1
    assert not list(Path().iterdir())


def test_an_output_never_overwrites_an_input(cli):
    Path("mu.csv").write_text("alpha,beta,u0\n0.6,0.7,0.15\n")
    status, _, err = cli("solve advection --mu-file mu.csv --out mu.csv")
    assert status == 2 and "would overwrite" in err
