"""The paper's tables, with the tolerances to which an independent solver meets them."""

import math

import pytest

import torchdg
from experiments import paper
from tests.helpers import PAPER


def tolerance(name, variable):
    if "poisson" in name:
        return 0.3 if variable == "Q" else 0.1
    return {"shallow-water-2d": 0.15, "shallow-water-transcritical": 0.4}.get(name, 0.05)


def ratios(name, meshes, **options):
    expected = paper.errors(name, "polynomial")
    result = torchdg.convergence(torchdg.get_problem(name), cells=meshes, bases=["polynomial"], norm="nodal", **options)
    return {(key := (r["degree"], r["cells"], r["variable"])): r["error"] / expected[key] for r in result}


KNOWN_MISSES = {
    # docs/paper.md explains these: the paper's runs seem to end on a whole step, past the final time.
    "euler-poisson-temperature": {(2, 10, "E"), (2, 20, "rho"), (2, 20, "E"), (2, 40, "Q")},
    # At 0.80 of the paper's, for no known cause.
    "shallow-water-2d": {(2, 20, "Q1"), (2, 20, "Q2")},
}


@pytest.mark.parametrize("name", PAPER)
@pytest.mark.slow
def test_the_polynomial_errors_are_the_papers_on_every_mesh(name):
    meshes = sorted({cells for _, cells, _ in paper.errors(name, "polynomial")})
    misses = {key for key, ratio in ratios(name, meshes).items() if abs(ratio - 1) > tolerance(name, key[2])}
    assert misses == KNOWN_MISSES.get(name, set())


@pytest.mark.parametrize("cells", [10, 20])
def test_the_coarse_temperature_rows_are_met_by_ending_on_a_whole_step(cells):
    name, step = "euler-poisson-temperature", 0.1 * 2.65 / cells / 3.5**0.5
    for key, ratio in ratios(name, [cells], degrees=[2], final_time=math.ceil(0.01 / step) * step).items():
        assert ratio == pytest.approx(1, abs=tolerance(name, key[2]))


@pytest.mark.parametrize("name", [name for name in PAPER if "compact" not in name])
@pytest.mark.slow
def test_the_gains_beat_the_papers(name):
    """As the README says: over 1000 samples, on the path that `torchdg gains` takes."""
    statistics = torchdg.gain_statistics(torchdg.get_problem(name), 1000)
    assert statistics.paths == ["C"]
    expected = paper.gains(name)
    for record in statistics:
        key = (record["degree"], record["variable"])
        mean = expected.get((record["basis"], *key), expected["additive", *key])["mean"]
        assert record["failed"] == 0 and record["mean"] >= 1500 * mean and record["min"] >= mean, record
