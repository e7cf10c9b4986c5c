"""What a GPU needs, as far as it can be shown without one. The `meta` device stands in for it."""

import weakref
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchdg
from tests.helpers import PAPER, RIVER, admitted, close, rippled
from torchdg._utils.trees import map_tensors, tensors_of
from torchdg.equations.piecewise import Piecewise
from torchdg.problems.parameters import ensemble
from torchdg.timestepping.engine import Engine
from torchdg.timestepping.settings import Settings, build_engine

META = torch.device("meta")
ADVECTION = torchdg.get_problem("advection")


class Watch(TorchDispatchMode):
    """The peak of the bytes held on the device, and the count of copies to it."""

    held = peak = copies = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.copies += function is torch.ops.aten._to_copy.default and args[0].is_cpu and result.is_meta
        given = {tensor.untyped_storage() for tensor in tensors_of(tuple(args))}
        for storage in {tensor.untyped_storage() for tensor in tensors_of(result) if tensor.is_meta} - given:
            self.take(storage.nbytes())
            weakref.finalize(storage, self.take, -storage.nbytes())
        return result

    def take(self, size):
        self.held += size
        self.peak = max(self.peak, self.held)


@pytest.mark.parametrize(
    ("name", "basis"),
    [*((name, basis) for name in PAPER for basis in admitted(name)), (RIVER, "shifted")],
    ids=lambda value: Path(value).name,
)
@pytest.mark.slow
def test_a_step_never_reads_a_value_on_the_host_nor_copies_one_from_it(name, basis):
    problem = torchdg.get_problem(name)
    engine = build_engine(problem, Settings(cells=6, basis=basis, limiters=("shock", "positivity")))
    prepared = engine.prepare(ensemble(problem.parameters, problem.parameters.sample(3)), rippled(problem), 1.0)
    inputs, progress = map_tensors(lambda tensor: tensor.to(META), prepared)
    progress, _ = engine.stepper.step(inputs, progress)
    with Watch() as watch:
        result, _ = engine.stepper.step(inputs, progress)
    assert result.c.is_meta and result.c.shape == progress.c.shape and watch.copies == 0


def test_a_table_is_copied_to_a_device_once():
    curve, x = Piecewise.linear(np.arange(3.0), np.ones(3)), torch.ones(4, device=META)
    with Watch() as watch:
        curve(x), curve(x), curve(x)
    assert watch.copies == 2  # its knots and its coefficients


@pytest.mark.parametrize(("name", "hidden"), [("advection", (16, 16)), ("advection", (200,)), (PAPER[-1], (64, 64))])
def test_the_memory_budget_covers_the_priors_activations(name, hidden):
    problem = torchdg.get_problem(name)
    prior = torchdg.Prior(problem, hidden)
    on_cpu = build_engine(problem, Settings(prior=prior, basis="additive"))
    engine = Engine(problem, on_cpu.prior, on_cpu.stepper, torch.float64, META, "off")
    prior.to(META)
    with Watch() as watch, torch.no_grad():
        at = ensemble(problem.parameters, problem.parameters.sample(500).to(META))
        engine.stepper.step(*engine.prepare(at, problem.steady_state, 1.0))
    assert 0.3 < watch.peak / (500 * engine.sample_bytes) <= 1


def fit_at_most(samples, monkeypatch):
    run = Engine.run

    def limited(self, runner, at, *rest):
        if len(at.alpha) > samples:
            raise torch.OutOfMemoryError
        return run(self, runner, at, *rest)

    monkeypatch.setattr(Engine, "run", limited)


@pytest.mark.slow
def test_a_chunk_that_does_not_fit_is_tried_again_in_halves(monkeypatch):
    def results():
        statistics = torchdg.gain_statistics(ADVECTION, 11, degrees=[0], bases=["shifted"])
        return statistics.gains["shifted", 0, "u"], torchdg.Solver(ADVECTION).solve(statistics.mu).evaluate([0.5])

    gains, values = results()
    fit_at_most(3, monkeypatch)
    gains_in_parts, values_in_parts = results()
    close(gains_in_parts / gains, 1.0, 1e-6)
    close(values_in_parts, values, 1e-14)


def test_one_sample_that_does_not_fit_is_refused(monkeypatch):
    fit_at_most(0, monkeypatch)
    with pytest.raises(torchdg.InputError, match="one sample does not fit"):
        torchdg.Solver(ADVECTION).solve(ADVECTION.parameters.sample(3))
