"""The two promises. The release at commit f8e0a57 wrote everything in `files`, which must never be written again."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray

import lightning_modules.__main__ as training
import torchdg
from tests.release import program
from torchdg.priors import storage

FILES = Path(__file__).parent / "files"
COMMANDS = (FILES / "commands.txt").read_text().splitlines()


@pytest.fixture(autouse=True)
def priors_of_the_release(monkeypatch):
    """A shipped prior may be trained again. The release's numbers are those of its own."""
    present = storage.shipped_path

    def shipped_path(problem):
        return FILES / "advection.safetensors" if problem.name == "advection" else present(problem)

    monkeypatch.setattr(storage, "shipped_path", shipped_path)


def assert_holds(found, released, path="found"):
    """Whatever the release gave is still given. There may be more keys."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert key in found, f"{path} lacks {key}"
            if "seconds" not in key:
                assert_holds(found[key], value, f"{path}[{key!r}]")
    elif isinstance(released, list):
        assert len(found) == len(released), path
        for index, (new, old) in enumerate(zip(found, released, strict=True)):
            assert_holds(new, old, f"{path}[{index}]")
    else:
        assert found == (pytest.approx(released, rel=1e-7, abs=1e-11) if type(released) is float else released), path


def contents(path):
    if path.suffix == ".json":
        return json.loads(path.read_text())
    if path.suffix == ".csv":
        return [
            {key: float(text) for key, text in row.items()} for row in csv.DictReader(path.read_text().splitlines())
        ]
    if path.suffix == ".npz":
        return {name: values.tolist() for name, values in np.load(path).items()}
    return xarray.load_dataset(path).to_dict()


@pytest.mark.filterwarnings("error::torchdg.TorchDGWarning:torchdg.stepping.generated")
@pytest.mark.parametrize("mode", ["off", "on"])
@pytest.mark.slow
def test_a_program_written_against_the_release_finds_the_same(mode):
    assert_holds(json.loads(json.dumps(program.main(mode))), contents(FILES / "program.json"))


def test_every_export_of_the_release_is_there():
    assert not [name for name in contents(FILES / "exports.json") if not hasattr(torchdg, name)]


@pytest.mark.parametrize("line", COMMANDS, ids=lambda line: line.split()[-1])
def test_a_command_of_the_release_writes_the_same(line, cli):
    command, _, printed = line.partition(" > ")
    name = printed or command.split()[-1]
    shutil.copytree(FILES / "river", ".", dirs_exist_ok=True)
    result = cli(command)
    assert result.status == 0, result.err
    assert_holds(json.loads(result.out) if printed else contents(Path(name)), contents(FILES / name))


def test_a_stored_case_opens_with_its_prior_its_config_and_its_checkpoint(run_command):
    shutil.copytree(FILES / "river", ".", dirs_exist_ok=True)
    river = torchdg.get_problem("case.yaml")
    solution = torchdg.Solver(river, prior="prior.safetensors").solve(river.parameters.centre(), 0.0)
    assert_holds(solution.evaluate([10.0, 60.0]).tolist(), contents(FILES / "river.json"))
    for start in ("--config config.yaml", "--ckpt_path last.ckpt"):
        assert run_command(training.main, f"fit {start} --trainer.max_steps 4").status == 0
