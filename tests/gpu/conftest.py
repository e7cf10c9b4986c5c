import sys
import warnings
from contextlib import nullcontext

import pytest

import torchdg
from torchdg._utils import transfers


@pytest.fixture(autouse=True)
def no_fallback():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "cannot compile", torchdg.TorchDGWarning)
        yield


@pytest.fixture
def no_implicit_transfers(monkeypatch):
    """They are for a user's physics, and would hide the library's own mistakes."""
    monkeypatch.setattr(transfers, "_Transfers", type("Nothing", (nullcontext,), {}))


@pytest.fixture
def simulation():
    plugin = sys.modules.get("tests.gpu.simulation")
    if plugin is None or not plugin.IS_SIMULATED:
        pytest.skip("it needs the simulated GPU")
    return plugin
