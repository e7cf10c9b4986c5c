import csv
import math
from importlib import import_module
from pathlib import Path

import pytest

from experiments.benchmarks import BENCHMARKS
from experiments.context import Context
from experiments.studies import STUDIES, unsteady_transport
from tests.helpers import ROOT, python


@pytest.mark.parametrize(
    "name", [*(f"studies.{n}" for n in STUDIES if n != "monai"), *(f"benchmarks.{n}" for n in BENCHMARKS)]
)
@pytest.mark.slow
def test_the_quick_mode_writes_a_table_of_numbers(name):
    import_module(f"experiments.{name}").run(Context(Path(), quick=True))
    header, *rows = csv.reader(Path(f"{name.partition('.')[2]}.csv").read_text().splitlines())
    assert rows and all(len(row) == len(header) and not {"nan", "inf"} & set(row) for row in rows)


@pytest.mark.slow
def test_one_command_runs_the_studies(tmp_path):
    result = python("-m", "experiments", "--quick", "--out", tmp_path, "perturbed_vortex", cwd=ROOT)
    assert result.returncode == 0 and {path.suffix for path in tmp_path.iterdir()} == {".csv", ".png"}


@pytest.mark.parametrize("cells", [10, 20])
@pytest.mark.parametrize("degree", range(4))
@pytest.mark.slow
def test_the_unsteady_table_is_met_and_the_prior_does_no_harm(degree, cells):
    row = unsteady_transport.compare(degree, cells)
    for basis in ("polynomial", "additive"):
        assert math.isclose(row[basis], row[f"paper_{basis}"], rel_tol=0.05)
    assert degree == 0 or row["gain"] == pytest.approx(1, abs=0.005)
