"""Two real processes on loopback."""

import json
from pathlib import Path

import pytest

from tests.helpers import ROOT, torchrun

STUDY = "gains advection --samples 101 --degrees 1 --format json --device cpu"


def test_two_ranks_print_the_statistics_of_one_process(cli):
    result = torchrun("-m", "torchdg", *STUDY.split())
    assert result.returncode == 0, result.stderr
    for shared, alone in zip(json.loads(result.stdout), json.loads(cli(STUDY).out), strict=True):
        for key in alone.keys() - {"seconds", "polynomial_seconds"}:
            is_statistic = isinstance(alone[key], float)
            assert shared[key] == (pytest.approx(alone[key], rel=1e-6) if is_statistic else alone[key])


def test_a_rank_that_dies_ends_the_run():
    death = "\nimport os\nif os.environ['RANK'] == '1':\n    Nozzle.has_steady_state = lambda self, at: os._exit(9)\n"
    Path("my.py").write_text((ROOT / "examples" / "nozzle.py").read_text() + death)
    result = torchrun("-m", "torchdg", "gains", "my.py:Nozzle", "--samples", "4", "--degrees", "0", "--device", "cpu")
    assert result.returncode != 0 and "Gains on" not in result.stdout and "exitcode: 9" in result.stderr
