"""A solve that is interrupted, and one that two real processes share on loopback."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import torchdg
from tests.helpers import Transport, torchrun
from torchdg.timestepping.engine import Engine

MU = Transport.parameters.sample(20)
TRACK = torchdg.Track(gauges=0.4, maps=True, arrival=0.1)


def interrupt(share):
    if share > 0.6:
        raise KeyboardInterrupt


def solve(problem=None, solver=None, **options):
    solver = torchdg.Solver(problem or Transport(), cells=5, degree=1, basis="polynomial", memory=2e-5, **solver or {})
    return solver.solve(MU, 0.05, **{"track": TRACK, "checkpoint": "chunks"} | options)


def assert_same(one, other):
    torch.testing.assert_close(
        *((s.evaluate([0.3]), s.steps, s.peaks.peak, s.peaks.arrival, s.peaks.maps) for s in (one, other)),
        rtol=0, atol=0, equal_nan=True,
    )  # fmt: skip


def test_an_interrupted_solve_resumes_without_redoing_its_finished_chunks(monkeypatch):
    done, run = [], Engine.run
    monkeypatch.setattr(Engine, "run", lambda *a: (found := run(*a), done.append(len(found[0].time)))[0])
    with pytest.raises(KeyboardInterrupt):
        solve(progress=interrupt)
    assert 0 < sum(done) < 20
    resumed = solve()
    assert sum(done) == 20 and not list(Path("chunks").iterdir())
    assert_same(resumed, solve(checkpoint=None))


class Slower(Transport):
    class Half(torchdg.Advection):
        def flux(self, u, at, axis):
            return (0.5 * u[0],)

    name, equation = Transport().name, Half(reaction=False)


@pytest.mark.parametrize(
    "change",
    [
        {"problem": Slower()},
        {"solver": {"integrator": "ssprk53"}},
        {"initial": lambda at: at.height * at.x},
        {"track": torchdg.Track(gauges=0.4, maps=True, arrival=0.1, deviation=True)},
        {"times": [0.02]},
    ],
    ids=lambda change: next(iter(change)),
)
def test_another_solve_does_not_take_its_chunks(change):
    with pytest.raises(KeyboardInterrupt):
        solve(progress=interrupt)
    assert_same(solve(**change), solve(**change, checkpoint=None))


def test_a_gradient_is_refused_and_not_lost_in_silence():
    with pytest.raises(torchdg.InputError, match="has no gradient"):
        torchdg.Solver(Transport(), basis="polynomial").solve(MU.clone().requires_grad_(), checkpoint="chunks")


@pytest.mark.slow
def test_two_ranks_write_what_one_process_does(cli):
    Path("mu.csv").write_text("alpha,beta,u0\n" + "".join(f"0.6,0.7,{0.1 + 0.01 * row}\n" for row in range(7)))
    line = "solve advection --mu-file mu.csv --degree 1 --memory 1e-4 --gauge 0.5 --format json"
    line += " --out {0}.npz --maps {0}_maps.npz"
    shared, alone = torchrun("-m", "torchdg", *line.format("two").split()), cli(line.format("one"))
    assert shared.returncode == 0 and shared.stderr.count("wrote") == 1, shared.stderr
    assert json.loads(shared.stdout)[0] == pytest.approx(json.loads(alone.out)[0])
    for name, keys in (("{}.npz", ["u", "status", "time_reached"]), ("{}_maps.npz", ["peak_u_mean", "peak_u_p95"])):
        for key in keys:
            np.testing.assert_allclose(np.load(name.format("two"))[key], np.load(name.format("one"))[key], rtol=1e-13)
