import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import torchdg
from tests.helpers import RIVER, ROOT, close

CASE = """\
equation: shallow-water
bottom: bed.csv
parameters:
  discharge: [1.5, 2.5]
  downstream_depth: 1.2
  manning: [0.02, 0.04]
"""


def load(case=CASE, slope=0.001, datum=0.0, start=0.0, **files):
    folder = Path("case")
    folder.mkdir(exist_ok=True)
    x = np.array([0, 7, 30, 45, 80, 100.0])
    files = {"bed": "x,z\n" + "".join(f"{start + s},{datum - slope * s}\n" for s in x)} | files
    for name, text in files.items():
        (folder / f"{name}.csv").write_text(text)
    (folder / "case.yaml").write_text(case)
    return torchdg.get_problem(folder / "case.yaml")


@pytest.mark.parametrize(("key", "slope"), [("downstream_depth", 0.001), ("upstream_depth", 0.05)])
@pytest.mark.slow
def test_uniform_flow_settles_at_mannings_normal_depth(key, slope):
    depth = (0.03 * 2 / slope**0.5) ** 0.6
    channel = load(CASE.replace("downstream_depth: 1.2", f"{key}: {depth}"), slope)
    solver = torchdg.Solver(channel, cells=10, basis="polynomial", compile="on")
    solution = solver.solve(channel.parameters.centre(), 2000, initial=lambda at: (1.2 * depth, 1.7))
    close(solution.evaluate([0, 33, 100]), torch.tensor([[depth], [2.0]], dtype=torch.float64), 1e-10)


@pytest.mark.slow
def test_the_datum_and_the_origin_change_nothing():
    def depths(**place):
        channel = load(**place)
        solution = torchdg.Solver(channel, cells=10).solve(channel.parameters.sample(2), 3)
        return solution.evaluate([place.get("start", 0) + 40])

    close(depths(datum=1500.0, start=250_000.0), depths(), 1e-9)


@pytest.mark.slow
def test_the_river_stays_steady_until_the_flood_arrives_and_then_carries_it():
    river = torchdg.get_problem(RIVER)
    solution = torchdg.Solver(river, degree=1).solve(river.parameters.sample(2), times=[25, 210])
    close(solution.error()[:, 0], 0.0, 1e-12)
    close(solution.history([0.0])[:, 1, 1], 2.08, 1e-3)


@pytest.mark.slow
def test_a_hydrograph_may_give_the_whole_discharge_and_the_start_may_be_a_table():
    case = CASE + "hydrograph: inflow.csv\ninitial: depths.csv\ngravity: 981e-2\ncells: 20\n"
    channel = load(case, inflow="time,discharge\n0,2\n8,2.1\n", depths="x,h\n0,1.1\n100,1.2\n")
    solution = torchdg.Solver(channel).solve(channel.parameters.centre(), times=[0, 4])
    close(solution.history([25.0])[0, 0, :, 0], [1.125, 2.0], 1e-6)
    close(solution.history([0.0])[0, 1, 1], 2.05, 1e-4)


@pytest.mark.parametrize("name", ["bed", "depths"])
def test_a_result_never_overwrites_a_table_of_its_case(name, cli):
    load(CASE + "initial: depths.csv\n", depths="x,h\n0,1.1\n100,1.2\n")
    before = Path(f"case/{name}.csv").read_text()
    assert "would overwrite" in cli(f"solve case/case.yaml --out case/{name}.csv").err
    assert Path(f"case/{name}.csv").read_text() == before


def test_a_prior_of_the_release_fits_a_case_that_names_no_interpolation():
    shutil.copytree(ROOT / "tests/release/files/river", ".", dirs_exist_ok=True)
    text = Path("case.yaml").read_text()
    Path("case.yaml").write_text(text.replace("interpolation: spline\n", ""))
    assert torchdg.load_prior(torchdg.get_problem("case.yaml"), "prior.safetensors").hidden == (4,)
    Path("case.yaml").write_text(text.replace("spline", "linear"))
    with pytest.raises(torchdg.FileFormatError, match="trained on other data"):
        torchdg.load_prior(torchdg.get_problem("case.yaml"), "prior.safetensors")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("bottom", "botom", "line 2: unknown key 'botom'. Did you mean 'bottom'"),
        ("manning", "maning", "line 6: unknown parameter 'maning'"),
        ("shallow-water", "euler", "line 1: unknown equation"),
        ("1.2", "1,2", "line 5: '1,2' is not a number"),
        ("1.2", "-1", "line 5: downstream_depth must be a finite number, above zero"),
        ("1.2", "", "line 5: expected one value"),
        ("1.2", "!!python/object/apply:os.getcwd []", "line 5"),
        ("[1.5, 2.5]", "[2.5, 1.5]", "line 4: discharge must be"),
        ("[1.5, 2.5]", "[1.5, 2.5", "not valid YAML"),
        ("  downstream_depth: 1.2\n", "", "give the parameter downstream_depth, or the case an outlet"),
        ("bed.csv", "bed.csv\noutlet: critical", "line 6: the outlet sets this depth too"),
        ("bed.csv", "bed.csv\noutlet: normal", "line 3: unknown outlet 'normal'. Did you mean 'normal-depth'"),
        ("bed.csv", "bed.csv\nwidth: Top Width", "line 3: width is one number"),
        ("bed.csv", "bed.csv\ngauges: {far: 101}", "line 3: far is at 101 m, outside the reach"),
        ("bed.csv", "bed.csv\nfinal_time: 3 ft", "line 3: 'ft' is not a unit of time"),
        ("  manning", "  discharge: 1\n  manning", "line 6: discharge is given twice"),
        ("bottom: bed.csv\n", "", "the key bottom is missing"),
        ("bed.csv", "other.csv", "other.csv does not exist"),
        ("bed.csv", "bed.csv\ncells: 2.5", "line 3: cells must be a whole number"),
    ],
)
def test_a_bad_case_is_refused_with_its_line(old, new, message):
    with pytest.raises(torchdg.InputError, match=message):
        load(CASE.replace(old, new))
