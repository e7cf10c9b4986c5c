"""A probable mistake gets one warning, and the remedy in a message works."""

from pathlib import Path

import pytest

import torchdg
from tests.cases import PARAMETERS, as_advised, complaints, load, steady
from tests.helpers import RIVER, close

NORMAL_DEPTH = (0.03 * 2 / 0.001**0.5) ** 0.6
WIDTHS = {"bed.csv": "x,z,width\n0,101,20\n1000,100,25\n"}


@pytest.mark.filterwarnings("error")
def test_a_valid_case_gets_none():
    torchdg.get_problem(RIVER)
    flood = {"q.csv": "time,discharge\n0,40\n1,50\n"}  # a gate that opens at once
    load(
        flood, width=20, hydrograph="q.csv", outlet="normal-depth", parameters={"discharge": [35, 45], "manning": 0.03}
    )


@pytest.mark.slow
def test_a_river_that_runs_uphill():
    files = {"bed.csv": "x,z\n800,100.8\n400,100.4\n0,100\n"}
    (message,) = complaints(files, parameters=PARAMETERS | {"downstream_depth": NORMAL_DEPTH})
    assert "runs uphill, by 0.8 m" in message
    close(steady(as_advised(message), [0, 300, 800]), NORMAL_DEPTH, 1e-9)
    assert not complaints(files, bottom={"file": "bed.csv", "stations": "downstream"})
    (message,) = complaints(files, outlet="normal-depth", parameters={"discharge": 2, "manning": 0.03})
    assert (
        "does not fall" in message
        and "stations: upstream" in message
        and as_advised(message).outlet.slope == pytest.approx(0.001)
    )


def test_stations_in_kilometres():
    (message,) = complaints({"bed.csv": "x,z\n0,110\n8,100\n"})
    assert as_advised(message).reach.length == 8000


def test_a_column_with_no_unit_beside_feet():
    (message,) = complaints({"bed.csv": "x,z (ft)\n0,101\n1000,100\n"})
    assert "column x: it has no unit" in message and as_advised(message).reach.length == pytest.approx(304.8)


def test_a_width_that_is_not_used():
    (message,) = complaints(WIDTHS)
    assert "the column width is not used" in message and as_advised(message).reach.widths.tolist() == [20, 25]


def test_a_whole_discharge_needs_a_width():
    files = {"q.csv": "time,discharge (m³/s)\n0,40\n900,60\n"}
    (message,) = complaints(files, hydrograph="q.csv")
    assert "Give `width`" in message
    assert not complaints(files, hydrograph="q.csv", width=20, parameters=PARAMETERS | {"discharge": 40})


@pytest.mark.slow
def test_a_hydrograph_that_starts_far_from_the_steady_discharge():
    (message,) = complaints({"q.csv": "time,discharge\n0,3\n900,4\n"}, hydrograph="q.csv")
    assert "starts at 3 while the steady discharge is 2" in message and "Leave the parameter discharge out" in message
    keys = {"hydrograph": "q.csv", "parameters": {"downstream_depth": 1.5}}
    assert not complaints(**keys) and load(**keys).parameters.ranges["discharge"] == (3, 3)


@pytest.mark.parametrize(
    ("times", "cause", "seconds"),
    [
        ((44000, 44000.25, 44000.5), "a spreadsheet's dates", [0, 21600, 43200]),
        ((0, 0.25, 0.5), "within one time step", [0, 21600, 43200]),
        ((1.7e9, 1.7e9 + 600, 1.7e9 + 900), "nothing happens before", [0, 600, 900]),
    ],
)
def test_times_that_are_not_the_seconds_of_the_run(times, cause, seconds):
    rows = "".join(f"{time},{flow}\n" for time, flow in zip(times, (2, 3, 2), strict=True))
    (message,) = complaints({"q.csv": "time,discharge\n" + rows}, hydrograph="q.csv")
    assert cause in message and as_advised(message).records[0].times.tolist() == seconds


def test_an_upstream_depth_that_is_never_supercritical():
    (message,) = complaints(parameters=PARAMETERS | {"upstream_depth": 0.75})
    assert "above the critical depth, 0.7415" in message and not complaints(
        parameters=PARAMETERS | {"upstream_depth": 0.7}
    )


def test_a_flood_beyond_the_rating():
    files = {"r.csv": "level,discharge\n100,0\n101,1\n102,3\n", "q.csv": "time,discharge\n0,2\n900,4\n"}
    keys = {"hydrograph": "q.csv", "outlet": {"rating": "r.csv"}, "parameters": {"manning": 0.03}}
    assert "covers discharges from 0 to 3" in complaints(files, **keys)[0]
    assert not complaints({"r.csv": files["r.csv"] + "103,6\n"}, **keys)


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("  manning", "\tmanning", "a tab"),
        ("manning: ", "manning:\xa0", "a no-break space"),
        ("\n  ", "\n\xa0\xa0", "a no-break space"),
    ],
)
def test_a_space_that_is_none_is_named(old, new, named):
    load()
    sound = Path("case.yaml").read_text()
    Path("case.yaml").write_text(sound.replace(old, new), encoding="utf-8")
    with pytest.raises(torchdg.FileFormatError, match=rf"line \d: it has {named}"):
        torchdg.get_problem("case.yaml")
    Path("case.yaml").write_text(sound.replace("bed.csv", "bed.csv\xa0") + "cells: many\n", encoding="utf-8")
    with pytest.raises(torchdg.FileFormatError, match="'many' is not a number"):
        torchdg.get_problem("case.yaml")
