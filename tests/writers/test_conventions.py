"""What other programs make of a result: a CF checker, xarray, a spreadsheet."""

import csv
from pathlib import Path

import numpy as np
import pytest
import xarray
from compliance_checker.suite import CheckSuite

import torchdg
from tests import cases, terrains

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")  # of the checker's other suites


def findings(path):
    suite = CheckSuite()
    suite.load_all_available_checkers()
    with suite.load_dataset(path) as dataset:
        results, errors = suite.run_all(dataset, ["cf:1.11"], skip_checks=[])["cf:1.11"]
    assert not errors
    # A result is a flag, or the points scored and those possible.
    failed = (result for result in results if not result.value or len(set(np.atleast_1d(result.value))) > 1)
    return {message for result in failed if result.weight > 1 for message in result.msgs}


def saved(problem, name="out.nc", end=1.0):
    torchdg.Solver(problem, degree=0).solve(problem.parameters.sample(2), times=[0, end]).save(name)
    return name


@pytest.mark.parametrize(
    "problem",
    [
        lambda: cases.load(start="2021-03-01 12:00 +01:00", width=20),
        lambda: terrains.load(terrain={"file": "land.asc", "crs": "EPSG:32631"}),
        lambda: torchdg.get_problem("atmosphere"),
    ],
    ids=["river", "terrain", "atmosphere"],
)
@pytest.mark.slow
def test_a_result_passes_the_checker_and_its_times_stay_numbers(problem):
    found = findings(saved(problem := problem(), end=0.01))
    # Programs rely on x before y, which CF allows but does not recommend.
    assert all("recommended order" in line for line in found) if problem.name == "atmosphere" else not found
    assert xarray.load_dataset("out.nc").time.values.tolist() == [0, 0.01]


def test_a_river_has_its_units_its_origin_and_its_flags():
    data = xarray.load_dataset(saved(cases.load(start="2021-03-01 12:00 +01:00", width=20)))
    assert (data.Q.units, data.h.long_name, data.time.units) == (
        "m3/s",
        "depth",
        "seconds Since 2021-03-01 11:00:00.000",
    )
    assert dict(zip(data.status.flag_meanings.split(), data.status.flag_values, strict=True))["blew_up"] == 3


@pytest.mark.slow
def test_a_problem_with_no_units_is_given_none():
    problem = torchdg.get_problem("advection")
    assert findings(saved(problem, end=0.01)) == {
        "Coordinate variable 'time' should have standard_name='time', found: 'None'"
    }
    torchdg.gain_statistics(problem, 2, degrees=[0]).save("gains.nc")
    assert not findings("gains.nc")


class Clash(torchdg.Problem):
    class Drift(torchdg.Advection):
        variables = ("status",)

    equation, domain = Drift(reaction=False), (0, 1)
    parameters = torchdg.ParameterBox(time=2, status=3, sample=4, file=5, parameter_time=6, **{"=a/b": 7})

    def steady_state(self, at):
        return (at.time + 0 * at.x,)


@pytest.mark.parametrize("read", [np.load, xarray.load_dataset])
def test_names_that_a_file_uses_itself_are_kept_under_a_prefix(read):
    data = read(saved(Clash(), "out.npz" if read is np.load else "out.nc", 0.01))
    names = "parameter_parameter_time parameter_status parameter_sample parameter_file parameter_time parameter_=a_b"
    assert [float(data[name][0]) for name in names.split()] == [2, 3, 4, 5, 6, 7]
    assert (
        np.allclose(data["variable_status"], 2) and np.array_equal(data["time"], [0, 0.01]) and not data["status"].any()
    )


def test_a_parameter_named_after_a_variable_is_kept():
    problem = type(
        "Twin",
        (Clash,),
        {"equation": torchdg.Advection(reaction=False), "parameters": torchdg.ParameterBox(time=1, u=2)},
    )()
    data = xarray.load_dataset(saved(problem, end=0.01))
    assert data.parameter_u[0] == 2 and np.allclose(data.u, 1)


def test_gauges_are_written_with_their_names_as_text(cli):
    cases.load(
        gauges={"=SUM(A1)": 100, "01234": 400, "weir, old": 900},
        parameters=cases.PARAMETERS | {"manning": [0.02, 0.04]},
    )
    assert cli("solve case.yaml --samples 2 --final-time 1 --snapshots 2 --degree 0 --gauge-out g.csv").status == 0
    rows = list(csv.DictReader(Path("g.csv").read_text().splitlines()))
    assert list(rows[0]) == "sample time gauge x h Q level discharge downstream_depth manning".split()
    assert len(rows) == 2 * 3 * 3 and {row["gauge"] for row in rows} == {"'=SUM(A1)", "'01234", "weir, old"}
    assert all(float(row["level"]) - float(row["h"]) == pytest.approx(101 - float(row["x"]) / 1000) for row in rows)


def test_gauges_may_be_repeated_in_two_dimensions(cli):
    line = "solve shallow-water-2d --cells 4 --degree 0 --snapshots 1 --gauge 1,2 --gauge=-1,0.5 --gauge-out g.csv"
    assert cli(line).status == 0
    rows = list(csv.DictReader(Path("g.csv").read_text().splitlines()))
    assert [(row["gauge"], row["y"]) for row in rows[:2]] == [("x=1 y=2", "2.0"), ("x=-1 y=0.5", "0.5")] and len(
        rows
    ) == 4


@pytest.mark.slow
def test_a_curved_result_names_its_coordinates():
    class Hill(type(torchdg.get_problem("atmosphere"))):
        def mapping(self, xi, eta, at):
            return xi, eta + (1 - eta / 1000) * at.theta / 3 * (xi / 300).sin()

    torchdg.Solver(Hill(), cells=3, prior="exact").solve(Hill.parameters.sample(2), 0.01).save("out.nc")
    assert all("recommended order" in line for line in findings("out.nc"))
    assert xarray.load_dataset("out.nc").rho.y.dims == ("sample", "xi", "eta")
