"""Whole commands and programs on a GPU, against the same on the CPU."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import torchdg
from lightning_modules.__main__ import main as train_main
from tests.codegen.schemes import Beach
from tests.helpers import NOZZLE, RIVER, ROOT, close
from torchdg._utils.transfers import implicit_transfers
from torchdg._utils.trees import tensors_of
from torchdg.catalog import BUILT_IN
from torchdg.ensembles.runner import bytes_of
from torchdg.timestepping.step import Stepper

pytestmark = pytest.mark.gpu
strict = pytest.mark.usefixtures("no_implicit_transfers", "steps_without_transfers")

ADVECTION = torchdg.get_problem("advection")
BAY = ROOT / "examples/bay/case.yaml"
COUPLING = torch.tensor([[3.0, 1.0], [1.0, 3.0]], dtype=torch.float64)  # (1, 1) travels at the speed 4
JOINTS, LOSSES = torch.tensor([0.5], dtype=torch.float64), torch.tensor([4.0, 8.0], dtype=torch.float64)


class Lines(torchdg.Equation):
    """Its tables are on the CPU."""

    variables = ("a", "b")

    def flux(self, u, at, axis):
        return (torch.stack(u, dim=-1) @ COUPLING).unbind(-1)

    def source(self, u, at):
        return tuple(-LOSSES[torch.bucketize(at.x.contiguous(), JOINTS)] * value for value in u)

    def wave_speeds(self, u, at, axis):
        return 2.0, 4.0

    def derived_quantities(self, u, at):
        return {"mixed": (torch.stack(u, dim=-1) @ COUPLING)[..., 0]}


class Cable(torchdg.Problem):
    equation, domain, parameters = Lines(), (0.0, 1.0), torchdg.ParameterBox(signal=(0.5, 1.5))

    def steady_state(self, at):
        decay = torch.from_numpy(np.exp(-np.interp(at.x.numpy(), [0, 0.5, 1], [0, 0.5, 1.5])))
        return at.signal * decay, at.signal * decay

    def output_fields(self, u, at):
        return {"distance": torch.from_numpy(np.abs(np.asarray(at.x)))}


@pytest.fixture
def steps_without_transfers(request, monkeypatch):
    """A stepper's first step is taken twice, as it may copy the scheme's matrices to the device."""
    if not getattr(request.config.pluginmanager.get_plugin("tests.gpu.simulation"), "IS_SIMULATED", False):
        return
    from tests.gpu.device import OnDevice, without_transfers

    original, warm = Stepper.step, set()

    def step(stepper, inputs, state):
        if not isinstance(state.c, OnDevice):
            return original(stepper, inputs, state)
        if stepper not in warm:
            warm.add(stepper)
            original(stepper, inputs, state)
        with without_transfers("a time step"):
            return original(stepper, inputs, state)

    monkeypatch.setattr(Stepper, "step", step)


def test_the_simulated_device_refuses_what_a_gpu_would(simulation):
    from tests.gpu.device import without_transfers

    ours, theirs = torch.ones(3, device="cuda"), torch.ones(3)
    for mixed in (torch.add, torch.dot, torch.bucketize, lambda a, b: torch.cat([a, b]), lambda a, b: b[a.long()]):
        with pytest.raises(RuntimeError, match="same device"):
            mixed(ours, theirs)
    for on_the_host in (np.asarray, torch.Tensor.numpy):
        with pytest.raises((TypeError, RuntimeError)):
            on_the_host(ours)
    hidden = (torch.nonzero, lambda x: x[x > 0], lambda x: bool(x.any()), lambda x: x.tolist(), lambda x: x.cpu())
    for wait in (*hidden, lambda x: torch.linalg.inv(x.diag()), lambda x: x.new_tensor([1.0]), lambda x: x[[0, 1]]):
        with without_transfers("this test"), pytest.raises(AssertionError, match="makes the host wait"):
            wait(ours)
    assert (ours * torch.tensor(2.0)).sum() == 6


def records_on_both(cli, line):
    results = [cli(f"{line} --format json --device {device}") for device in ("cuda", "cpu")]
    assert [result.status for result in results] == [0, 0], results
    assert "(device: cuda:0)" in results[0].err and "(device: cpu)" in results[1].err
    ours, theirs = (json.loads(result.out or "[]") for result in results)
    for record, expected in zip(ours, theirs, strict=True):
        for key in (key for key in expected if "seconds" not in key):
            is_number = isinstance(expected[key], float)
            assert record[key] == (pytest.approx(expected[key], rel=1e-4, abs=1e-12) if is_number else expected[key]), (
                key
            )
    return ours


@strict
@pytest.mark.parametrize(
    "name", [*(name for name in BUILT_IN if name != "warm-bubble"), RIVER, NOZZLE], ids=lambda name: Path(name).name
)
def test_a_gain_study(name, cli):
    duration = 0.01 * torchdg.get_problem(name).final_time
    cells = 12 if name == "tokamak" else 4  # on fewer, polynomials make its pressure negative
    line = f"gains {name} --samples 3 --cells {cells} --degrees 1 --final-time {duration} --compile off"
    assert records_on_both(cli, f"{line} --out gains.csv")


@strict
@pytest.mark.parametrize("name", ["BoundaryLayer", "Balanced", "Pipe"])
def test_a_gain_study_with_diffusion_a_stiff_source_or_a_ring(name, cli):
    line = f"gains {ROOT / 'tests/lightning_modules/test_losses.py'}:{name} --samples 2 --degrees 1 --bases shifted"
    assert records_on_both(cli, f"{line} --final-time 0.002 --compile off")


@strict
def test_a_study_in_chunks_on_kernels_and_a_convergence_study(cli):
    line = "gains advection --samples 9 --degrees 1 --bases additive --compile on --memory 2e-4 --plot gains.png"
    assert records_on_both(cli, line)[0]["min"] > 10
    assert records_on_both(cli, "convergence advection --cells 4 8 --degrees 1 --compile off")[1]["order"] > 1.5


@strict
@pytest.mark.parametrize(
    "line",
    [
        f"{RIVER} --cells 12 --degree 1 --final-time 3 --gauge 20 --gauge-out g.csv --plot p.png --maps m.nc",
        f"{BAY} --cells 6x5 --final-time 20 --plot p.png --maps m.tif m.png --peaks-out p.csv",
        "euler-poisson-polytropic --cells 4 --final-time 0.01 --plot p.png --deviation --show pressure",
    ],
    ids=["river", "terrain", "star"],
)
def test_a_solve_with_all_its_files(line, cli):
    records_on_both(cli, f"solve {line} --samples 3 --snapshots 2 --compile off --out u.npz")


@strict
def test_a_calibration(cli):
    times, truth = [0.02, 0.04], [[0.6, 0.8, 0.13]]
    values = torchdg.Solver(ADVECTION).solve(truth, times=times).history([0.2, 0.5, 0.9])[0, :, 0].tolist()
    rows = (
        f"{t},{x},{u}" for t, row in zip(times, values, strict=True) for x, u in zip((0.2, 0.5, 0.9), row, strict=True)
    )
    Path("read.csv").write_text("\n".join(["time,x,u", *rows]))
    line = "calibrate advection --observations read.csv --starts 1 --cells 4 --degree 1 --plot fit.png"
    result = cli(f"{line} --device cuda --compile on --format json")
    assert "CUDA kernels (device: cuda:0)" in result.err
    assert [record["estimate"] for record in json.loads(result.out)] == pytest.approx(truth[0], rel=0.02)


@strict
@pytest.mark.parametrize(
    "options", ["advection", "shallow-water-subcritical --model.optimizer adam", "shallow-water-2d --model.hidden [4]"]
)
def test_training(options, run_command):
    weights = []
    for version, device in enumerate(("cuda", "cpu")):
        line = f"fit --model.problem {options} --trainer.max_steps 2 --trainer.accelerator {device}"
        assert run_command(train_main, line).status == 0
        problem = torchdg.get_problem(options.split()[0])
        weights.append(torchdg.load_prior(problem, f"lightning_logs/version_{version}/prior.safetensors").state_dict())
    torch.testing.assert_close(*weights, rtol=1e-5, atol=1e-7)


@strict
def test_all_that_a_solution_gives_is_on_its_device():
    track = torchdg.Track(gauges=[0.4], maps=True, arrival=1e-3)
    solution = torchdg.Solver(Beach(), cells=6, device="cuda", compile="off").solve([[0.03]], 0.01, track=track)
    peaks, balance = solution.peaks, solution.volume_balance()
    given = (
        *(solution.mu, solution.times, solution.status, solution.time, solution.steps, solution.ok),
        *(solution.evaluate([0.4]), solution.history([0.4]), solution.fields([0.4]), solution.cell_averages()),
        *(solution.error(lambda at: (0.0, 0.0)), tuple(balance), balance.error),
        *(peaks.peak, peaks.peak_time, peaks.arrival, peaks.maps),
    )
    assert {tensor.device for tensor in tensors_of(given)} == {solution.device} == {torch.device("cuda", 0)}


def test_a_study_brings_back_only_its_results(simulation):
    from tests.gpu.device import traffic

    sizes = []
    for samples in (100, 100, 300):
        before, options = traffic.bytes_read, {"checkpoint": "chunks", "memory": 2e-3, "device": "cuda"}
        torchdg.gain_statistics(ADVECTION, samples, degrees=[0], bases=["shifted"], compile="on", **options)
        sizes.append(traffic.bytes_read - before)
    # A sample's μ, gain and status are 57 bytes, and 33 more go to its chunk's file. Its data are far more.
    assert 90 <= (sizes[2] - sizes[1]) / 200 < 120


def test_a_checksum_sees_signs_places_and_last_bits():
    base = torch.tensor([1.0, 2.0, 3.0, 4.0], dtype=torch.float64)
    variants = base, -base, base.flip(0), base.nextafter(2 * base), base * torch.tensor([-1, -1, 1, 1]), base[:3]
    assert len(set(bytes_of(tuple(variant.cuda() for variant in (*variants, base))))) == len(variants)


@pytest.mark.parametrize(("mode", "path"), [("on", "CUDA"), ("off", "eager")])
def test_physics_with_tables_on_the_cpu_and_a_numpy_steady_state(mode, path):
    mu = torch.tensor([[1.2]], dtype=torch.float64, requires_grad=True)
    solution = torchdg.Solver(Cable(), cells=4, degree=1, device="cuda", compile=mode).solve(mu, 0.02)
    value = solution.evaluate([0.75])[0, 0, 0]
    assert solution.path == path and value.item() == pytest.approx(1.2 * np.exp(-1), abs=1e-10)
    assert torch.autograd.grad(value, mu)[0].item() == pytest.approx(np.exp(-1), abs=1e-10)
    assert solution.error().max() < 1e-10 and solution.fields([0.75])["distance"].device == value.device
    solution.save("u.csv"), solution.plot("u.png", show="mixed", deviation=True)


def test_that_physics_in_a_study():
    options = {"degrees": [0], "cells": 4, "final_time": 0.01, "bases": ["shifted"], "device": "cuda"}
    assert torchdg.gain_statistics(Cable(), 2, **options).records[0]["min"] > 1e6
    assert torchdg.convergence(Cable(), **options).records[0]["gain"] > 1e6


def test_that_physics_in_training(run_command):
    Path("feeder.py").write_text(
        "import torchdg\nfrom tests.gpu.test_programs import Cable, Lines\n"
        "class Feeder(torchdg.Problem):\n"
        "    equation, domain, parameters = Lines(), Cable.domain, Cable.parameters\n"
        "    breakpoints = (0.5,)\n"
        "    def boundary_value(self, at): return at.signal, at.signal\n"
    )
    result = run_command(train_main, "fit --model.problem feeder.py:Feeder --trainer.max_steps 10")
    assert result.status == 0 and Path("lightning_logs/version_0/prior.safetensors").exists(), result.err


def test_a_table_is_copied_once_until_it_is_edited_and_a_target_stays_where_it_is(simulation):
    from tests.gpu.device import traffic

    numbers, x = np.ones(3), torch.ones(3, device="cuda", dtype=torch.float64)
    table, target, before = torch.from_numpy(numbers), torch.zeros(3, dtype=torch.float64), traffic.writes
    with implicit_transfers(x.device):
        assert (table * x + table).sum() == 6 and traffic.writes == before + 1
        numbers[0] = 4
        assert (table * x).sum() == 6
        target += x
        target[x > 0] *= 2
    assert target.tolist() == [2, 2, 2]


@pytest.mark.parametrize("where", ["cpu", "cuda"])
@pytest.mark.parametrize("mode", ["on", "off"])
def test_a_network_in_the_physics_gets_its_gradient_wherever_its_weights_are(where, mode):
    def gradient(device, where, mode):
        law = torch.nn.Linear(1, 1, dtype=torch.float64)
        law.weight.data.fill_(-0.7), law.bias.data.fill_(0.2), law.to(where)

        class Learnt(Lines):
            def source(self, u, at):
                return law(u[0][..., None])[..., 0].tanh(), 0.0

        class Wire(torchdg.Problem):
            equation, domain, parameters, boundaries = Learnt(), (0.0, 1.0), Cable.parameters, torchdg.Periodic()

            def initial_state(self, at):
                return at.signal * (2 * torch.pi * at.x).cos(), 1.0

        solver = torchdg.Solver(Wire(), cells=4, degree=1, device=device, compile=mode)
        solver.solve([[0.6], [1.1]], 0.02).cell_averages().pow(3).sum().backward()
        return torch.cat([law.weight.grad[0], law.bias.grad]).cpu()

    close(gradient("cuda", where, mode), gradient("cpu", "cpu", "off"), 1e-12)


class Chosen(Exception):
    pass


@pytest.mark.parametrize(
    ("line", "device"),
    [
        ("gains advection", "cpu"),
        ("convergence advection", "cpu"),
        ("solve advection --cells 4 --final-time 1e4 --out u.csv", "cpu"),  # long, but too narrow for a GPU
        ("gains advection --samples 200000", "cuda"),
        ("gains shallow-water-2d", "cuda"),
        (f"solve {BAY} --cells 256 --out u.npz", "cuda"),
    ],
)
def test_auto_takes_the_gpu_for_large_jobs_only(line, device, cli, monkeypatch):
    def stop(engine, *arguments):
        raise Chosen(engine.device.type)

    monkeypatch.setattr("torchdg.timestepping.engine.Engine.prepare", stop)
    with pytest.raises(Chosen, match=device):
        cli(f"{line} --memory 0.01")


def test_auto_chooses_for_each_solve_and_leaves_on_the_gpu_what_is_there():
    def solver(**options):
        return torchdg.Solver(ADVECTION, degree=0, cells=4, device="auto", **options)

    ours, mu = solver(), ADVECTION.parameters.sample(2)
    initial = torch.ones(1, len(ours.nodes), device="cuda")
    solutions = [ours.solve(mu), ours.solve(mu.cuda()), ours.solve(mu), ours.solve(mu, initial=initial)]
    solutions.append(solver(prior=lambda at: initial[0, :1] * at.x.exp()).solve(mu))
    assert [solution.device.type for solution in solutions] == ["cpu", "cuda", "cpu", "cuda", "cuda"]
    close(solutions[1].cell_averages().cpu(), solutions[0].cell_averages(), 1e-14)
