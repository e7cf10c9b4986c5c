import os
from collections import namedtuple
from functools import partial

import pytest
import torch
from hypothesis import HealthCheck, settings

from torchdg.cli.main import main

# Workers that each took every core would crawl.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=15,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("quick")

Result = namedtuple("Result", "status out err")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory, worker_id):
    """The workers of one run share only their kernels, so that each is built once."""
    cache, base = tmp_path_factory.mktemp("cache"), tmp_path_factory.getbasetemp()
    (kernels := (base if worker_id == "master" else base.parent) / "kernels").mkdir(exist_ok=True)
    (cache / "kernels").symlink_to(kernels)
    os.environ["TORCHDG_CACHE"] = str(cache)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("no GPU: `make test-gpu` simulates one")


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def device(request):
    return request.param


@pytest.fixture
def run_command(capsys):
    """Runs an entry point in this process. A traceback would fail the test."""

    def run(entry_point, line, *more):
        try:
            status = entry_point([*line.split(), *map(str, more)])
        except SystemExit as stop:
            status = stop.code
        return Result(status, *capsys.readouterr())

    return run


@pytest.fixture
def cli(run_command):
    return partial(run_command, main)
