"""Rivers that start dry, or run dry."""

import numpy as np
import pytest
import torch

import torchdg
from tests.cases import load
from tests.terrains import centres, run

FLOOD = "time,discharge\n0,0\n600,0\n900,{0}\n4000,{0}\n4300,0\n"
NARROWS = "x,z,width\n0,101,20\n400,100.6,20\n500,100.5,12\n600,100.4,20\n1000,100,20\n"


@pytest.mark.filterwarnings("error::torchdg.TorchDGWarning")
@pytest.mark.parametrize("basis", ["shifted", "polynomial"])
@pytest.mark.slow
def test_a_flood_fills_a_dry_river_to_its_normal_depth_and_leaves_it(basis):
    river = load(
        {"flood.csv": FLOOD.format(2)}, hydrograph="flood.csv", outlet="normal-depth", parameters={"manning": 0.03}
    )
    solution = run(river, [600.0, 4000.0, 60_000.0], basis=basis)
    before, during, after = solution.history([100.0, 500.0, 990.0])[0, :, 0]
    assert before.max() == 0 and after.max() < 5e-3
    assert during.tolist() == pytest.approx([(0.03 * 2 / 0.001**0.5) ** 0.6] * 3, rel=5e-3)
    balance = solution.volume_balance()
    # The outlet lets a little back in as the front meets it, and that counts as inflow too.
    assert 0 <= balance.inflow[0, -1] - 2 * 3400 < 1 and balance.error.abs().max() < 1e-12


@pytest.mark.parametrize("stations", ["downstream", "upstream"])
@pytest.mark.slow
def test_through_narrows_it_settles_on_the_wet_rivers_profile(stations):
    rows = (
        NARROWS
        if stations == "downstream"
        else "x,z,width\n0,100,20\n400,100.4,20\n500,100.5,12\n600,100.6,20\n1000,101,20\n"
    )
    keys = {
        "bottom": {"file": "bed.csv", "columns": {"width": "width"}, "stations": stations},
        "outlet": "normal-depth",
    }
    files, x = {"bed.csv": rows, "flood.csv": FLOOD.format(40)}, centres(20, 50)
    dry = load(files, hydrograph="flood.csv", parameters={"manning": 0.03}, **keys)
    wet = load(files, parameters={"manning": 0.03, "discharge": 40}, **keys)
    solution = run(dry, 4000.0)
    torch.testing.assert_close(solution.evaluate(x), run(wet, 0.0).evaluate(x), rtol=5e-3, atol=0)
    assert solution.volume_balance().error.abs() < 1e-12


@pytest.mark.filterwarnings("ignore:.*cells are too few")
@pytest.mark.slow
def test_a_river_that_stops_leaves_a_pool_behind_its_sill():
    files = {
        "bed.csv": "x,z\n0,102\n400,100.8\n500,101.4\n600,100.6\n1000,100\n",
        "q.csv": "time,discharge\n0,1\n600,0\n",
    }
    river = load(files, hydrograph="q.csv", outlet="critical", interpolation="linear", parameters={"manning": 0.03})
    solution = run(river, 40_000.0)
    # The pool is a triangle, 300 m long and 0.6 m deep.
    assert solution.volume_balance().stored.item() == pytest.approx(90, rel=0.03)
    assert solution.evaluate([100.0, 400.0, 800.0])[0, 0].tolist() == pytest.approx([0, 0.6, 0], abs=0.01)


@pytest.mark.slow
def test_its_steady_prior_still_serves():
    river = load(
        {"bed.csv": NARROWS},
        dry_land=True,
        bottom={"file": "bed.csv", "columns": {"width": "width"}},
        parameters={"manning": 0.03, "discharge": 40, "downstream_depth": 2.5},
    )
    shifted, polynomial = (
        run(river, 500.0, cells=20, basis=basis).error()[0, 0, 0] for basis in ("shifted", "polynomial")
    )
    assert shifted < 1e-2 * polynomial


@pytest.mark.slow
def test_with_no_discharge_it_is_a_lake_with_islands():
    x = np.linspace(0, 25, 101)
    bed = "x,z\n" + "".join(f"{a},{max(0, 0.2 - 0.05 * (a - 10) ** 2)}\n" for a in x)
    solution = run(load({"bed.csv": bed}, parameters={"discharge": 0, "downstream_depth": 0.1}), 50.0)
    depth, discharge = solution.evaluate([2.0, 10.0, 20.0])[0]
    assert depth.tolist() == pytest.approx([0.1, 0, 0.1], abs=1e-13) and discharge.abs().max() < 1e-13


@pytest.mark.slow
def test_a_dam_breaks_on_a_dry_bed():
    files = {"bed.csv": "x,z\n0,0\n10,0\n", "start.csv": "x,h\n0,0.005\n5,0.005\n5.000001,0\n10,0\n"}
    river = load(files, initial="start.csv", outlet="critical", parameters={"discharge": 0})
    x = centres(200, 0.05)
    ritter = 0.005 * ((2 - (x - 5) / 6 / (9.81 * 0.005) ** 0.5) / 3).clamp(0, 1) ** 2
    assert (run(river, 6.0).evaluate(x)[0, 0] - ritter).abs().sum() < 0.015 * ritter.sum()


@pytest.mark.slow
def test_rain_adds_to_a_rivers_discharge():
    solution = run(load(rain="360 mm/h"), 8000.0)
    assert solution.evaluate([0.0, 500.0, 1000.0])[0, 1].tolist() == pytest.approx([2, 2.05, 2.1], abs=1e-3)


@pytest.mark.slow
def test_a_sill_that_the_mesh_cannot_see_is_named():
    bed = "x,z\n0,101\n480,100.52\n484,101.6\n488,100.51\n1000,100\n"
    river = load(
        {"bed.csv": bed, "flood.csv": FLOOD.format(1)},
        hydrograph="flood.csv",
        outlet="normal-depth",
        parameters={"manning": 0.03},
    )
    with pytest.warns(torchdg.TorchDGWarning, match="50 cells are too few for this river"):
        run(river, 1000.0)


@pytest.mark.filterwarnings("error::torchdg.TorchDGWarning")
@pytest.mark.slow
def test_a_prior_of_the_wet_river_serves_it_too():
    river = load(parameters={"discharge": 2, "downstream_depth": 1.468, "manning": [0.029, 0.031]}, dry_land=True)
    prior = torchdg.Prior(river)
    torchdg.save_prior(prior, "prior.safetensors")
    for given in (prior, "prior.safetensors"):
        solution = run(river, 1.0, prior=given, compile="off")
        assert solution.evaluate([500.0])[0, :, 0].tolist() == pytest.approx([1.468, 2], abs=1e-3)
