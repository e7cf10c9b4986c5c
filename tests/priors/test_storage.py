import json
import pickle
from pathlib import Path

import pytest
import safetensors
import safetensors.torch
import torch
import yaml

import torchdg
from tests.helpers import BUILT_IN, ROOT, close, point, python
from torchdg.priors.storage import shipped_path

ADVECTION = torchdg.get_problem("advection")
AT = point(x=[[0.0], [0.4], [1.0]], alpha=[0.6], beta=[0.9], u0=[0.15])


def metadata_of(path):
    with safetensors.safe_open(path, "pt") as file:
        return file.metadata()


def altered(**changes):
    path = shipped_path(ADVECTION)
    safetensors.torch.save_file(safetensors.torch.load_file(path), "p.safetensors", metadata_of(path) | changes)
    return "p.safetensors"


def test_a_prior_survives_saving_and_loading():
    prior = torchdg.Prior(ADVECTION, [5, 3], seed=4)
    torchdg.save_prior(prior, "p.safetensors")
    assert torch.equal(torchdg.load_prior(ADVECTION, "p.safetensors")(AT)[0], prior(AT)[0])
    metadata = metadata_of("p.safetensors")
    assert (metadata["format_version"], metadata["problem"]) == ("2", "advection")
    assert json.loads(metadata["box"])["u0"] == [0.1, 0.2]
    assert json.loads(metadata["architecture"])["hidden"] == [5, 3]


def test_a_format_1_prior_still_opens_and_gives_its_values():
    expected = json.loads((ROOT / "tests/fixtures/format-1.json").read_text())
    prior = torchdg.load_prior(ADVECTION, ROOT / "tests/fixtures/format-1.safetensors")
    close(prior(point(**expected["at"]))[0], torch.tensor(expected["u"], dtype=torch.float64), 1e-14)
    close(prior(AT)[0], ADVECTION.steady_state(AT)[0], 1e-3)


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_shipped_prior_is_the_network_of_its_config(name):
    config = yaml.safe_load((ROOT / "experiments" / "configs" / f"{name}.yaml").read_text())
    problem = torchdg.get_problem(name)
    assert list(torchdg.load_prior(problem).hidden) == config["model"]["hidden"]
    assert 0 < json.loads(metadata_of(shipped_path(problem))["training"])["step"] <= config["trainer"]["max_steps"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": "3"}, "Upgrade torchdg"),
        ({"format": "other"}, "not a torchdg prior"),
        ({"problem": "shallow-water-2d"}, "is a prior for shallow-water-2d, not advection"),
        ({"signature": "abc"}, "trained on other data"),
        ({"physics": "[1]"}, "does not fit"),
        ({"architecture": "{"}, "does not fit"),
        ({"architecture": '{"hidden": [3], "activation": "tanh", "hard_constraint": true}'}, "does not fit"),
        ({"architecture": '{"hidden": [4096, 4096], "activation": "tanh", "hard_constraint": true}'}, "weights"),
    ],
)
def test_a_prior_that_does_not_fit_is_refused(changes, message):
    with pytest.raises(torchdg.FileFormatError, match=message):
        torchdg.load_prior(ADVECTION, altered(**changes))


@pytest.mark.parametrize("size", [0, 5, 200, -8])
def test_a_truncated_prior_is_refused(size):
    Path("p.safetensors").write_bytes(shipped_path(ADVECTION).read_bytes()[:size])
    with pytest.raises(torchdg.FileFormatError, match="truncated"):
        torchdg.load_prior(ADVECTION, "p.safetensors")


class Payload:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


def test_loading_a_pickle_runs_no_code():
    Path("p.safetensors").write_bytes(pickle.dumps(Payload()))
    with pytest.raises(torchdg.FileFormatError):
        torchdg.load_prior(ADVECTION, "p.safetensors")
    assert not Path("ran").exists()


@pytest.mark.slow
def test_a_study_imports_no_lightning_or_compiler_and_changes_no_state_of_torch():
    script = """
import sys, torch
def state():
    return torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled(), torch.get_rng_state().tolist()
before = state()
import torchdg
torchdg.gain_statistics(torchdg.get_problem("advection"), 10)
print(before == state(), [*sys.modules.keys() & {"lightning", "torch._dynamo", "scipy", "matplotlib"}])
"""
    assert python("-c", script).stdout == "True []\n"
