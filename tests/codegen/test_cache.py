import os
import pickle
import shutil
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
import torch

import torchdg
from tests.helpers import RIVER, Basin, Transport, close, python, rippled
from torchdg.codegen import building, loops
from torchdg.codegen.cache import KernelCache

SOLVE = """
import sys, warnings, torchdg
warnings.simplefilter("error", torchdg.TorchDGWarning)
problem = torchdg.get_problem("advection")
def solve(degree=0):
    solution = torchdg.Solver(problem, degree=degree, basis="polynomial", compile="on").solve([0.7, 0.7, 0.15])
    print(solution.path, solution.error().item(), flush=True)
solve()
assert not {"torch._dynamo", "torch.distributed.tensor", "sympy"} & sys.modules.keys(), "these take seconds to import"
"""


def environment(cache, **more):
    return os.environ | {"TORCHDG_CACHE": str(cache)} | more


def test_an_edit_between_two_solves_is_not_missed():
    problem = Basin()
    solvers = [torchdg.Solver(problem, degree=0, basis="polynomial", compile=mode) for mode in ("on", "off")]
    steps = []
    for problem.equation.gravity in (9.81, 2.0):
        ours, eager = (solver.solve([1.0], 0.02, initial=rippled(problem)) for solver in solvers)
        close(ours.cell_averages(), eager.cell_averages(), 1e-13)
        steps.append(ours.steps)
    assert steps[1] < steps[0]


@pytest.mark.slow
def test_another_hydrograph_takes_the_same_kernels_and_gives_its_own_answer():
    shutil.copytree(RIVER.parent, "river")
    built, inflows = [], []
    for table in ("0,0.1\n40,1\n", "0,0.1\n10,0.2\n20,0.5\n90,0.5\n"):
        Path("river/flood.csv").write_text(f"time,excess\n{table}")
        problem = torchdg.get_problem("river/case.yaml")
        solution = torchdg.Solver(problem, basis="polynomial", compile="on").solve(problem.parameters.centre(), 60)
        built.append(set(building._functions))
        inflows.append(solution.evaluate([0.0])[0, 1].item())
    assert built[0] == built[1] and inflows == pytest.approx([3.0, 2.5], abs=0.02)


@pytest.mark.slow
def test_processes_share_a_cache_at_once_and_reuse_it_and_mend_it(tmp_path):
    options = {"env": environment(tmp_path), "stdout": subprocess.PIPE, "text": True}
    racing = [subprocess.Popen([sys.executable, "-c", SOLVE], **options) for _ in range(3)]
    (answer,) = {process.communicate()[0] for process in racing}
    assert answer.startswith("C ") and [process.returncode for process in racing] == [0, 0, 0]
    assert python("-c", SOLVE, env=environment(tmp_path, PATH="", OMP_NUM_THREADS="2")).stdout == answer

    libraries = list(tmp_path.rglob("*.so"))
    for path in libraries:
        path.write_bytes(path.read_bytes()[:5000])
    assert libraries and python("-c", SOLVE, env=environment(tmp_path)).stdout == answer


@pytest.mark.slow
def test_it_runs_with_a_cache_that_cannot_be_written_and_in_a_forked_process(tmp_path):
    (tmp_path / "file").touch()
    fork = "import os\nif not os.fork():\n    solve(1)\n    os._exit(0)\nos.wait()"
    result = python("-c", SOLVE + fork, env=environment(tmp_path / "file" / "cache"))
    assert [line.split()[0] for line in result.stdout.splitlines()] == ["C", "C"], result.stderr


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHDG_CACHE", str(tmp_path / "cache"))

    def store(name):
        (binary := tmp_path / "built").write_bytes(name.encode() * 12_288)
        KernelCache(".bin").store(binary, [name])

    return store


def test_the_least_recently_used_kernels_go_when_the_cache_is_full(store, monkeypatch):
    monkeypatch.setenv("TORCHDG_KERNEL_CACHE_GB", "7e-5")  # each takes 16,384 bytes: four fit, and three are left
    for name in "abcd":
        store(name)
    for age, name in enumerate("adcb"):
        for path in (KernelCache(".bin").find(name), Path("cache/kernels", name)):
            os.utime(path, (1e9 - age,) * 2)
    assert KernelCache(".bin").find("b")
    store("e")
    assert [name for name in "abcde" if KernelCache(".bin").find(name)] == ["a", "b", "e"]


@pytest.mark.slow
def test_it_runs_with_a_cache_of_no_size(tmp_path):
    result = python("-c", SOLVE, env=environment(tmp_path, TORCHDG_KERNEL_CACHE_GB="0"))
    assert result.stdout.startswith("C ") and not any((tmp_path / "kernels").iterdir())


@pytest.mark.parametrize("size", ["lots", "-1", "nan"])
def test_a_bad_size_is_named(size, monkeypatch):
    monkeypatch.setenv("TORCHDG_KERNEL_CACHE_GB", size)
    with pytest.raises(torchdg.InputError, match="TORCHDG_KERNEL_CACHE_GB"):
        KernelCache(".bin")


def test_the_cache_is_closed_to_others_and_anothers_is_never_run(store, monkeypatch):
    store("a")
    folder = Path("cache/kernels")
    assert folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o777)
    opened = KernelCache(".bin")
    assert opened.find("a") and folder.stat().st_mode & 0o777 == 0o700
    monkeypatch.setattr(os, "getuid", lambda own=os.getuid(): own + 1)  # noqa: B008
    assert opened.find("a") is None
    with pytest.warns(torchdg.TorchDGWarning, match="another user's"):
        store("b")
    assert not (folder / "b").exists()


class Reactor(torchdg.Advection):
    """Each part of its source acts only above u = 2.5, which the cells at the ends of the mesh never reach."""

    def __init__(self):
        super().__init__(reaction=False)
        self.rate, self.law, self.is_watching = 1.0, torch.sin, False
        self.table, self.array = torch.ones(1, dtype=torch.float64), np.ones(1)
        self.knots = torch.tensor([2.7], dtype=torch.float64, requires_grad=True)
        self.weight = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)

    def source(self, u, at):
        (scratch := torch.zeros(1, dtype=torch.float64)).numpy()[:] = self.array
        factor = self.rate * self.table * scratch * self.weight * self.weight.item()
        if self.is_watching and np.max(u[0].tolist()) > 2.5:
            factor = 2 * factor
        steps = torch.bucketize(u[0].detach().contiguous(), self.knots)
        return (torch.where(u[0] > 2.5, factor * self.law(u[0]) * (1 + steps), 0.0),)


@torch.no_grad()
def set_to(tensor, value):
    tensor.fill_(value)


EDITS = {
    "number": lambda equation: setattr(equation, "rate", 3.0),
    "function": lambda equation: setattr(equation, "law", torch.cos),
    "table, through NumPy": lambda equation: equation.table.numpy().fill(3.0),
    "array in a scratch tensor": lambda equation: equation.array.fill(3.0),
    "weight that is read as a number": lambda equation: set_to(equation.weight, 3.0),
    "weight that is searched": lambda equation: set_to(equation.knots, 2.55),
    "branch on the state": lambda equation: setattr(equation, "is_watching", True),
}


@pytest.fixture
def traces(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHDG_CACHE", str(tmp_path))
    made, trace = [], loops.trace
    monkeypatch.setattr(loops, "trace", lambda *call: (made.append(1), trace(*call))[1])
    return made


@pytest.mark.parametrize("edit", EDITS)
def test_a_solver_traces_once_until_an_edit_even_in_a_branch_that_its_probe_does_not_take(edit, traces):
    problem = Transport()
    problem.equation = Reactor()
    solvers = [torchdg.Solver(problem, cells=40, degree=1, basis="polynomial", compile=mode) for mode in ("on", "off")]
    solvers[0].solve([0.6], 0.001)
    before = solvers[0].solve([[0.9], [1.0]], 0.01)
    assert len(traces) == 2 and before.path == "C"
    EDITS[edit](problem.equation)
    with pytest.warns(torchdg.TorchDGWarning, match="tolist") if "branch" in edit else nullcontext():
        ours, eager = (solver.solve(before.mu, 0.01).cell_averages() for solver in solvers)
    close(ours, eager, 1e-13)
    assert (eager - before.cell_averages()).abs().max() > 1e-3


def test_another_solver_reads_the_trace_for_its_gradient_too_but_not_after_an_edit_or_damage(traces, tmp_path):
    def solve(mode, integrator="ssprk2"):
        mu, options = torch.tensor([0.8], dtype=torch.float64, requires_grad=True), {"integrator": integrator}
        total = (
            torchdg.Solver(problem, degree=1, basis="polynomial", compile=mode, **options)
            .solve(mu, 0.02)
            .evaluate([0.3])
        )
        return torch.cat([total.flatten(), *torch.autograd.grad(total, mu)]).detach()

    problem = Transport()
    problem.equation = Reactor()
    assert torch.equal(solve("on"), solve("on")) and len(traces) == 2
    for stored in (tmp_path / "kernels").glob("*.trace"):
        stored.write_bytes(stored.read_bytes()[:-9])
    close(solve("on"), solve("off"), 1e-12)
    problem.equation.rate = 3.0
    close(solve("on"), solve("off"), 1e-12)
    midpoint = torchdg.ButcherTableau([[], [0.5]], [0, 1])
    close(solve("on", midpoint), solve("off", midpoint), 1e-12)
    assert len(traces) == 8


@pytest.mark.slow
def test_a_changed_weight_needs_no_new_trace_and_the_solver_can_be_pickled(traces):
    class Damped(torchdg.Advection):
        def source(self, u, at):
            return (-rate * u[0],)

    problem, rate = Transport(), torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    plain = torchdg.Solver(Transport(), degree=0, basis="polynomial", compile="on")
    problem.equation = Damped(reaction=False)
    solver = torchdg.Solver(problem, degree=1, basis="polynomial", cfl=0.1, compile="on")
    for value in (1.0, 3.0):
        set_to(rate, value)
        mean = solver.solve([0.6], 0.1).cell_averages().mean()
        close(torch.autograd.grad(mean, rate)[0], -0.2 * np.exp(-0.1 * value), 1e-4)
    assert len(traces) == 2
    first = plain.solve([0.6]).cell_averages()
    assert torch.equal(pickle.loads(pickle.dumps(plain)).solve([0.6]).cell_averages(), first)


def test_a_build_that_failed_is_tried_again_by_the_next_solve(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCHDG_CACHE", str(tmp_path))
    solver = torchdg.Solver(Transport(), degree=0, basis="polynomial", compile="on")
    with monkeypatch.context() as patch, pytest.warns(torchdg.TorchDGWarning, match="cannot compile"):
        patch.setenv("CC", "cc --no-such-flag")
        assert solver.solve([0.6]).path == "eager"
    assert solver.solve([0.6]).path == "C"
