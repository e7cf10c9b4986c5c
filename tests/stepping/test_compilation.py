import os
import sys
import warnings
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchdg
from tests.helpers import BUILT_IN, NOZZLE, RIVER, Basin, admitted, close, python, rippled
from torchdg.problems.parameters import ensemble
from torchdg.solver import engine_of
from torchdg.stepping import compilation
from torchdg.stepping.tracing import trace

CASES = [(name, basis) for name in BUILT_IN for basis in admitted(name)]


@pytest.fixture
def compiled_calls(monkeypatch):
    calls, call = [], compilation.CompiledKernel.__call__
    monkeypatch.setattr(compilation.CompiledKernel, "__call__", lambda *a: (calls.append(a[0]), call(*a))[1])
    with warnings.catch_warnings():
        warnings.simplefilter("error", torchdg.TorchDGWarning)
        yield calls


def check_compiled_equals_eager(problem, mu, calls, **options):
    calls.clear()
    solvers = [torchdg.Solver(problem, compile=mode, **options) for mode in ("on", "off")]
    compiled, eager = (solver.solve(mu, 0.02, initial=rippled(problem)) for solver in solvers)
    assert calls and torch.equal(compiled.steps, eager.steps) and torch.equal(compiled.status, eager.status)
    close(compiled.evaluate(solvers[0].nodes), eager.evaluate(solvers[0].nodes), 1e-12)
    return compiled


def test_compiled_equals_eager_and_one_kernel_serves_all_sizes_and_settings(compiled_calls, device):
    problem, kernels = torchdg.get_problem("shallow-water-subcritical"), set()

    @settings(max_examples=12)  # past the 8 variants after which torch would stop compiling
    @given(
        cells=st.integers(3, 30),
        samples=st.integers(2, 40),
        cfl=st.sampled_from([0.05, 0.1, 0.2]),
        shock_threshold=st.sampled_from([0, 1e3]),
    )
    def check(samples, **options):
        mu = problem.parameters.sample(samples)
        check_compiled_equals_eager(
            problem, mu, compiled_calls, degree=1, nodes=3, limiters="shock", device=device, **options
        )
        kernels.update(compiled_calls)

    check()
    assert len(kernels) == 2  # a stage and a conclusion


def test_compiled_equals_eager_in_2d(compiled_calls, device):
    problem = torchdg.get_problem("shallow-water-2d")
    options = {"cells": (7, 4), "degree": 0, "basis": "additive", "device": device}
    check_compiled_equals_eager(problem, problem.parameters.sample(3), compiled_calls, **options)


def test_a_changed_gravity_is_not_stale(compiled_calls):
    problem, options = Basin(), {"degree": 0, "basis": "polynomial"}
    first = check_compiled_equals_eager(problem, [[1.0], [2.0]], compiled_calls, **options)
    problem.equation.gravity = 2.0
    second = check_compiled_equals_eager(problem, [[1.0], [2.0]], compiled_calls, **options)
    assert (second.steps < first.steps).all()


SOLVE = """
import sys, torch, torchdg
from torchdg.stepping import compilation
from torchdg.stepping.step import Stepper
if sys.argv[1] == "stored":
    def compiled_only(self, tensors, progress, forcing, compiled):
        assert compiled
        return step(self, tensors, progress, forcing, compiled)

    step, Stepper.step, compilation.Variant._compile = Stepper.step, compiled_only, None
    torch.set_num_threads(2)
problem = torchdg.get_problem("advection")
for cells in (6, 9):
    solver = torchdg.Solver(problem, cells=cells, degree=0, basis="polynomial", compile="on")
    print(solver.solve(problem.parameters.sample(5)).error().sum().item())
"""


def eager_errors(compile="off"):
    problem = torchdg.get_problem("advection")
    solvers = (torchdg.Solver(problem, cells=k, degree=0, basis="polynomial", compile=compile) for k in (6, 9))
    return [solver.solve(problem.parameters.sample(5)).error().sum().item() for solver in solvers]


def test_another_process_reuses_the_stored_kernels_whatever_its_thread_count():
    expected = eager_errors(compile="on")
    result = python("-c", SOLVE, "stored")
    assert "cannot compile" not in result.stderr
    assert list(map(float, result.stdout.split())) == pytest.approx(expected, rel=1e-12)


def test_without_a_compiler_it_warns_once_and_runs_eagerly(tmp_path):
    bare = {key: value for key, value in os.environ.items() if key != "CXX"}
    bare |= {
        "PATH": str(Path(sys.executable).parent),
        "TORCHDG_CACHE": str(tmp_path),
        "TORCHINDUCTOR_CACHE_DIR": str(tmp_path),
    }
    result = python("-c", SOLVE, "new", env=bare)
    assert result.stderr.count("cannot compile") == 1
    assert list(map(float, result.stdout.split())) == pytest.approx(eager_errors(), rel=1e-12)


def test_auto_does_not_compile_a_small_job(compiled_calls):
    torchdg.gain_statistics(torchdg.get_problem("advection"), 1000, degrees=[3], bases=["additive"])
    assert not compiled_calls


def first_step(name, basis, **options):
    problem = torchdg.get_problem(name)
    engine = engine_of(torchdg.Solver(problem, cells=6, basis=basis, **options))
    tensors, progress, _ = engine.prepare(
        ensemble(problem.parameters, problem.parameters.sample(3)), rippled(problem), 1.0
    )
    return engine.stepper, tensors | {"target": progress.time[:1] + 1}, progress


@pytest.mark.parametrize(("name", "basis"), CASES)
def test_a_step_runs_on_the_meta_device_so_it_never_reads_a_value_on_the_host(name, basis):
    stepper, tensors, progress = first_step(name, basis, limiters=("shock", "positivity"))
    meta = {key: tensor.to("meta") for key, tensor in tensors.items()}
    result = stepper.step(meta, type(progress)(*(tensor.to("meta") for tensor in progress)))
    assert result.c.is_meta and result.c.shape == progress.c.shape


@pytest.mark.parametrize(("name", "basis"), CASES)
def test_a_step_compiles_as_one_graph(name, basis):
    """Through torch's tracer alone: building the C++ of every case would take half an hour."""
    stepper, tensors, progress = first_step(name, basis, degree=0 if "2d" in name else 1, nodes=2)
    inputs = stepper.step_inputs(tensors, progress)
    for kernel in (stepper.stage, stepper.conclude):
        code, names, constants = trace(kernel, inputs)
        torch.compiler.reset()
        results = torch.compile(code, fullgraph=True, backend="eager")(
            None, *map(inputs.get, names), *constants.values()
        )
        torch.testing.assert_close(tuple(results), kernel(inputs), rtol=0, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "basis"), [*CASES, (NOZZLE, "additive"), (RIVER, "multiplicative")], ids=lambda v: Path(v).name
)
@pytest.mark.parametrize(
    "options", [{"degree": 3, "flux": "hll"}, {"quadrature": "lobatto", "limiters": ("shock", "positivity")}]
)
def test_the_form_given_to_the_compiler_equals_the_eager_one(name, basis, options):
    stepper, tensors, progress = first_step(name, basis, **options)
    inputs = stepper.step_inputs(tensors, progress)
    for kernel in (stepper.stage, stepper.conclude):
        torch.testing.assert_close(kernel(inputs, True), kernel(inputs, False), rtol=0, atol=1e-12)
