import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest
import torch

import torchdg
from lightning_modules import PINN
from tests.helpers import NOZZLE, ROOT
from tests.lightning_modules.runs import TINY, checkpoint, folder, weights
from tests.priors.test_storage import Payload

FIXTURE = ROOT / "tests" / "fixtures" / "format-1.ckpt"


@pytest.mark.parametrize(("optimizer", "stop"), [("levenberg-marquardt", signal.SIGKILL), ("adam", signal.SIGINT)])
def test_a_killed_run_leaves_a_prior_and_resumes_as_if_uninterrupted(train, optimizer, stop):
    line = f"fit {TINY} --model.optimizer {optimizer}"
    command = [sys.executable, "-m", "lightning_modules", *line.split(), "--trainer.max_steps=100000"]
    # A test run that was started in the background would hand down a deafness to Ctrl-C.
    listen = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=listen) as process:
        try:
            while not checkpoint().exists() and process.poll() is None:
                time.sleep(0.02)
            process.send_signal(stop)
            assert "Traceback" not in process.communicate(timeout=120)[1]
        finally:
            process.kill()
    torchdg.load_prior(torchdg.get_problem("advection"), folder() / "prior.safetensors")
    last = torch.load(checkpoint(), weights_only=True)["global_step"] + 15
    assert (
        train(
            f"fit --monitor.samples 0 --trainer.accelerator cpu --trainer.max_steps {last} --ckpt_path", checkpoint()
        )[0]
        == 0
    )
    train(f"{line} --trainer.max_steps {last}")
    assert torch.equal(weights(1), weights(2))


def test_a_time_limit_ends_with_the_best_prior(train):
    assert train(f"fit {TINY} --trainer.max_steps -1 --trainer.max_time 00:00:00:01")[0] == 0
    assert (folder() / "prior.safetensors").is_file() and checkpoint().is_file()


def test_a_second_run_into_one_folder_keeps_the_first_prior(train):
    line = f"fit {TINY} --trainer.logger false --trainer.default_root_dir out --trainer.max_steps"
    train(line, 2)
    first = Path("out/prior.safetensors").read_bytes()
    assert train(line, 4)[0] == 0
    assert Path("out/prior.1.safetensors").read_bytes() == first != Path("out/prior.safetensors").read_bytes()


def test_a_format_1_checkpoint_still_resumes(train):
    stored = PINN.load_from_checkpoint(FIXTURE)
    assert train("fit --monitor.samples 0 --trainer.max_steps 40 --ckpt_path", FIXTURE)[0] == 0
    assert PINN.load_from_checkpoint(checkpoint()).best_loss < stored.best_loss
    twin = torchdg.load_prior(stored.prior.problem, FIXTURE.with_suffix(".safetensors"))
    torch.testing.assert_close(stored.best_prior.state_dict(), twin.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda stored: stored.update(extra=Payload()), "objects other than tensors"),
        (lambda stored: stored.update(torchdg_format_version=2), "Upgrade torchdg"),
        (lambda stored: stored.pop("torchdg_format_version"), "not written by torchdg-train"),
        (lambda stored: stored["hyper_parameters"].update(problem=NOZZLE), "never chooses code to run"),
    ],
)
def test_a_bad_checkpoint_is_refused_and_runs_no_code(train, change, message):
    stored = torch.load(FIXTURE, weights_only=True)
    change(stored)
    torch.save(stored, "bad.ckpt")
    status, text = train("fit --ckpt_path bad.ckpt")
    assert status == 2 and message in text and not Path("ran").exists()


def test_a_checkpoint_for_another_problem_is_refused(train):
    status, text = train("fit --model.problem shallow-water-subcritical --ckpt_path", FIXTURE)
    assert status == 2 and "for another problem" in text
