import warnings

import pytest
import torch

import torchdg


@pytest.fixture(autouse=True)
def no_fallback():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "cannot compile", torchdg.TorchDGWarning)
        yield


@pytest.fixture
def threads():
    yield torch.set_num_threads
    torch.set_num_threads(1)
