import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import torchdg
from tests.helpers import RIVER, Basin, close, python, rippled
from torchdg.codegen import building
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
