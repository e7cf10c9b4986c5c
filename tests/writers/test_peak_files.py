"""Peaks and maps from the command line, read back as users' programs read them."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray

import torchdg
from tests import cases, terrains
from tests.terrains import SLOPE, SOUTH, WEST
from tests.writers.test_conventions import findings

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")  # of the checker's other suites

LAKE = "solve case.yaml --mu-file mu.csv --final-time 0.01 --compile off"


@pytest.fixture
def lake():
    Path("mu.csv").write_text("level_shift\n0.7\n0.9\n")
    land = {"file": "land.asc", "crs": "EPSG:32631"}
    return terrains.load(terrain=land, parameters={"level_shift": [0, 1]}, gauges={"=pier": [WEST + 5, SOUTH + 15]})


@pytest.mark.slow
def test_a_geotiff_puts_each_value_at_its_place(cli, lake):
    assert cli(f"{LAKE} --peaks h --maps peaks.tif peaks.png --out state.tif").status == 0
    with rasterio.open("peaks.tif") as file:
        assert file.crs.to_epsg() == 32631 and tuple(file.bounds) == (WEST, SOUTH, WEST + 80, SOUTH + 60)
        values = dict(zip(file.descriptions, next(file.sample([(WEST + 25, SOUTH + 45)])), strict=True))
        assert values["peak_h_mean"] == pytest.approx(0.8 - SLOPE[2, 4]) and file.units[0] == "m"
        assert np.isnan(values["arrival_mean"]) and np.isnan(file.nodata) and values["wet_chance"] == 1
    with rasterio.open("state.tif") as file:
        assert tuple(file.bounds) == (WEST, SOUTH, WEST + 80, SOUTH + 60)
        values = dict(zip(file.descriptions, next(file.sample([(WEST + 22, SOUTH + 48)])), strict=True))
        assert values["bed"] == pytest.approx(SLOPE[2, 4] - 0.125 + 0.0025)
        assert (values["level t=0.01 mean"], values["level t=0.01 sd"]) == pytest.approx((0.8, 0.1))


@pytest.mark.slow
def test_every_format_has_the_same_maps_and_netcdf_passes_the_checker(cli, lake):
    assert cli(f"{LAKE} --threshold -0.5 0.8 --quantiles 0.025 0.999 --maps m.nc m.npz m.csv").status == 0
    assert not findings("m.nc")
    data, arrays = xarray.load_dataset("m.nc").transpose("x", "y"), np.load("m.npz")
    table = np.genfromtxt("m.csv", delimiter=",", names=True)
    for name in (
        "peak_level_p02_5",
        "peak_level_p99_9",
        "level_above_minus0_5_chance",
        "level_above_0_8_chance",
        "bed",
    ):
        np.testing.assert_array_equal(data[name], arrays[name])
        np.testing.assert_array_equal(table[name], arrays[name].ravel())
    assert data.level_above_0_8_chance[0, 0] == 0.5 and np.allclose(data.bed[1:-1, 1:-1], SLOPE[1:-1, 1:-1])


def test_a_cases_gauges_are_tabulated_unasked_and_each_sample_is_written(cli, lake):
    status, out, _ = cli(f"{LAKE} --peaks-out peaks.csv --format json")
    peak = json.loads(out)[0]
    assert status == 0 and (peak["gauge"], peak["unit"], peak["mean"]) == ("=pier", "m", pytest.approx(0.8))
    rows = list(csv.DictReader(Path("peaks.csv").read_text().splitlines()))
    assert [float(row["peak_level"]) for row in rows] == pytest.approx([0.7, 0.9])
    assert (rows[1]["gauge"], rows[1]["arrival"], rows[1]["level_shift"]) == ("'=pier", "", "0.9")
    assert "peak level (m)" in cli(f"{LAKE} --out state.npz").out


@pytest.mark.slow
def test_a_river_needs_no_file_and_its_maps_are_drawn_and_pass_the_checker(cli):
    cases.load(parameters=cases.PARAMETERS | {"manning": [0.02, 0.04]})
    line = "solve case.yaml --samples 3 --final-time 1 --degree 0"
    assert "x=400  peak level − steady (m)" in cli(f"{line} --gauge 400 --deviation").out
    assert cli(f"{line} --threshold h=1.4 --maps m.nc m.svg").status == 0 and not findings("m.nc")
    assert "h above 1.4 m" in Path("m.svg").read_text()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("advection --maps m.tif", "only the maps of a 2D problem"),
        ("advection --out m.tiff", "only the maps of a 2D problem"),
        ("advection --maps m.txt", "cannot tell the format"),
        ("advection --maps m.nc --out m.nc", "--maps and --out name the same file"),
        ("advection --threshold u=high", "--threshold takes a number"),
        ("advection --peaks depth", "unknown quantity 'depth'"),
        ("advection --quantiles 95", "from 0 to 1"),
    ],
)
def test_a_bad_request_is_refused_before_the_work(cli, monkeypatch, line, message):
    monkeypatch.delattr(torchdg.Solver, "solve")
    status, _, err = cli(f"solve {line}")
    assert status == 2 and message in err


def test_an_uneven_mesh_is_no_geotiff(lake):
    edges = [[WEST, WEST + 10, WEST + 80], [SOUTH, SOUTH + 30, SOUTH + 60]]
    solution = torchdg.Solver(lake, edges=edges).solve(lake.parameters.centre(), 0.0, track=torchdg.Track(maps=True))
    with pytest.raises(torchdg.InputError, match="rise evenly"):
        solution.peaks.save_maps("m.tif")
