from pathlib import Path

import pytest
import torch
import yaml

import torchdg
from experiments import paper
from lightning_modules import PINN
from lightning_modules.levenberg_marquardt import LeastSquares, LevenbergMarquardt
from tests.helpers import PAPER, RIVER, ROOT, close, f64, point, torchrun
from tests.lightning_modules.runs import TINY, checkpoint, folder, logged, weights


def test_levenberg_marquardt_solves_rosenbrock():
    def residuals(w):
        return torch.stack([10 * (w[1] - w[0] ** 2), 1 - w[0]])

    w = f64([-1.2, 1.0])
    optimizer = LevenbergMarquardt([w])
    for _ in range(30):
        optimizer.step(lambda: LeastSquares(residuals(w), torch.func.jacrev(residuals)(w), residuals))
    close(w, 1.0, 1e-10)


@pytest.mark.slow
def test_a_short_default_run_beats_the_paper_tenfold_and_fills_tensorboard(train):
    assert train("fit --model.problem advection --trainer.max_steps 30")[0] == 0
    problem, expected = torchdg.get_problem("advection"), paper.gains("advection")
    bases = ["additive", "multiplicative"]
    for record in torchdg.gain_statistics(problem, 200, prior=folder() / "prior.safetensors", bases=bases):
        assert record["mean"] > 10 * expected[record["basis"], record["degree"], "u"]["mean"]
    events = logged()
    wanted = {
        "loss/residual",
        "log10_loss/total",
        "optimizer/damping",
        "validation/residual",
        "validation/error",
        "gain_u/mean",
    }
    assert set(events.Tags()["scalars"]) >= wanted and events.Tags()["images"] == ["prior"]


@pytest.mark.parametrize(
    "arguments",
    [
        *(
            ["--config", ROOT / "experiments" / "configs" / f"{name}.yaml"]
            for name in [*PAPER[1:], "warm-bubble", "advection-adam"]
        ),
        ["--model.problem", RIVER],
        ["--model.problem=advection", "--model.hard_constraint=false", "--model.boundary_weight=1"],
    ],
    ids=lambda arguments: Path(arguments[1]).stem,
)
@pytest.mark.slow
def test_every_config_lowers_its_loss(train, arguments):
    small = "--data.points 100 --data.data_points 100 --data.validation_points 100 --monitor.samples 0"
    small += " --trainer.max_steps 6 --trainer.check_val_every_n_epoch 1"
    assert train("fit", *arguments, *small.split())[0] == 0
    losses = [event.value for event in logged().Scalars("validation/loss")]
    assert min(losses[1:]) < losses[0]


@pytest.mark.slow
def test_the_data_loss_fits_the_users_observations(train):
    rows = [f"{x / 10},0.7,0.7,0.15,{0.15 + 0.02 * x}" for x in range(11)]
    Path("seen.csv").write_text("\n".join(["x,alpha,beta,u0,u", *rows]))
    data = "--data.observations seen.csv --model.data_weight 1 --model.residual_weight 0 --trainer.max_steps 20"
    assert train(f"fit {TINY} {data}")[0] == 0
    prior = torchdg.load_prior(torchdg.get_problem("advection"), folder() / "prior.safetensors")
    close(prior(point(x=0.55, alpha=0.7, beta=0.7, u0=0.15))[0], 0.26, 1e-6)


@pytest.mark.slow
def test_print_config_gives_a_config_that_trains_the_same_prior(train):
    status, text = train(f"fit {TINY} --trainer.max_steps 3 --print_config")
    assert status == 0 and yaml.safe_load(text)["model"]["optimizer"] == "levenberg-marquardt"
    Path("mine.yaml").write_text(text)
    train("fit --config mine.yaml")
    train(f"fit {TINY} --trainer.max_steps 3")
    train(f"fit {TINY} --trainer.max_steps 3 --seed_everything 5")
    assert torch.equal(weights(0), weights(1)) and not torch.equal(weights(0), weights(2))


@pytest.mark.parametrize(
    ("line", "weights"), [("", {"residual": 1}), (", data_weight: null", {"residual": 1, "data": 30})]
)
@pytest.mark.slow
def test_a_config_uses_the_reference_only_if_it_says_so(train, line, weights):
    Path("mine.yaml").write_text(f"model: {{problem: shallow-water-2d{line}}}")
    status, text = train("fit --config mine.yaml --monitor.samples 0 --trainer.max_steps 1")
    module = PINN.load_from_checkpoint(checkpoint())
    assert status == 0 and ("reference is not used" in text) == (not line)
    assert module.loss.weights == weights and module.prior.hidden == (16, 16, 16)


@pytest.mark.slow
def test_a_users_model_checkpoint_keeps_checkpoints_that_resume(train):
    callback = "--trainer.callbacks+ ModelCheckpoint --trainer.callbacks.monitor validation/loss"
    callback += " --trainer.callbacks.dirpath mine"
    assert train(f"fit {TINY} --trainer.max_steps 10 {callback}")[0] == 0
    (path,) = Path("mine").iterdir()
    assert train("fit --monitor.samples 0 --trainer.max_steps 12 --ckpt_path", path)[0] == 0


@pytest.mark.slow
def test_adam_clips_its_gradient(train):
    for clipping in ("", "--trainer.gradient_clip_val 1e-14"):
        assert train(f"fit {TINY} --model.optimizer adam --trainer.max_steps 3 {clipping}")[0] == 0
    first = PINN("advection", [6]).prior.network.weights[-1]
    free, clipped = (PINN.load_from_checkpoint(checkpoint(run)).prior.network.weights[-1] - first for run in (0, 1))
    assert clipped.abs().max() < 1e-4 * free.abs().max()


@pytest.mark.slow
def test_validate_reports_the_loss_that_training_saw(train):
    train(f"fit {TINY} --trainer.max_steps 10")
    assert train("validate --trainer.inference_mode true --ckpt_path", checkpoint())[0] == 0
    assert logged(1).Scalars("validation/loss")[-1].value == logged(0).Scalars("validation/loss")[-1].value
    assert PINN.load_from_checkpoint(checkpoint()).prior.network.weights[0].dtype == torch.float64


@pytest.mark.parametrize("optimizer", ["levenberg-marquardt", "adam"])
@pytest.mark.slow
def test_two_ranks_train_as_one_process_does(train, optimizer):
    line = f"fit {TINY} --trainer.max_steps 4 --model.optimizer {optimizer}"
    result = torchrun("-m", "lightning_modules", *line.split(), "--trainer.devices=2", "--trainer.strategy=ddp")
    assert result.returncode == 0, result.stderr
    train(line)
    close(weights(0), weights(1), 1e-8)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit", "problem"),
        ("fit --model.problem advektion", "Did you mean 'advection'"),
        (f"fit {TINY} --model.hidden [0]", "width must be"),
        (f"fit {TINY} --model.hidden [200,200]", "use smaller layers, or adam"),
        (f"fit {TINY} --model.optimizer sgd", "levenberg-marquardt"),
        (f"fit {TINY} --model.damping -1", "damping must be"),
        (
            f"fit {TINY} --model.hard_constraint false --model.boundary_weight 0 --model.data_weight 0",
            "set boundary_weight",
        ),
        (f"fit {TINY} --data.points 0", "points must be"),
        (f"fit {TINY} --data.observations none.csv --model.data_weight 1", "does not exist"),
        (f"fit {TINY} --monitor.samples 4 --monitor.degree 99", "degree must be"),
        (f"fit {TINY} --trainer.precision 32", "float64"),
        (f"fit {TINY} --trainer.max_steps -5", "max_steps"),
        (f"fit {TINY} --trainer.gradient_clip_val 1", "needs --model.optimizer adam"),
        (f"fit {TINY} --trainer.accumulate_grad_batches 2", "raise --data.points"),
        (f"fit {TINY} --trainer.limit_train_batches 0", "each step draws its own points"),
        (f"fit {TINY} --trainer.val_check_interval 2", "give check_val_every_n_epoch"),
        (f"fit {TINY} --trainer.limit_train_batches 0.5", "bad trainer option"),
        (f"fit {TINY} --trainer.callbacks+ LearningRateMonitor", "no learning rate"),
        (f"fit {TINY} --trainer.callbacks+ WeightAveraging", "WeightAveraging does not apply"),
        (f"fit {TINY} --ckpt_path last", "no run under"),
        (f"fit {TINY} --ckpt_path none.ckpt", "does not exist"),
        ("fit --config none.yaml", "none.yaml"),
    ],
)
def test_bad_input_gets_status_2_before_any_training(train, line, message):
    status, text = train(line)
    assert status == 2 and message in text and not list(Path().rglob("*.safetensors"))
