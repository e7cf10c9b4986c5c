"""Default training on problems that torchdg has not seen, and what it says when it cannot."""

import re

import pytest
import torch

import torchdg
from lightning_modules import PINN, callbacks
from lightning_modules.losses import Loss
from tests.helpers import STRANGERS, close
from tests.lightning_modules.runs import checkpoint, folder
from torchdg.problems.definition import on_grid
from torchdg.problems.parameters import ensemble

QUICK = "fit --trainer.accelerator cpu --data.validation_points 500 --monitor.samples 4"
SMALL = f"{QUICK} --model.hidden [8] --trainer.check_val_every_n_epoch 2"


@pytest.fixture
def fit(train):
    return lambda name, line, steps: train(f"{line} --trainer.max_steps {steps} --model.problem {STRANGERS}:{name}")


def trained(name, version=0):
    return torchdg.load_prior(torchdg.get_problem(f"{STRANGERS}:{name}"), folder(version) / "prior.safetensors")


def mean_gains(name):
    prior = trained(name)
    return [r["mean"] for r in torchdg.gain_statistics(prior.problem, 8, degrees=[1], bases=["shifted"], prior=prior)]


@pytest.mark.parametrize(("name", "steps"), [("Column", 20), ("GuidedColumn", 6), ("Lake", 15), ("Reach", 45)])
@pytest.mark.slow
def test_a_short_default_run_gains_a_hundredfold_and_says_so(fit, name, steps):
    status, text = fit(name, f"{QUICK} --data.reference_samples 128", steps)
    assert status == 0 and "warning" not in text and re.search(r"relative error .* is \d\.\de-(0[4-9]|1\d)", text)
    assert min(mean_gains(name)) > 100 and "Its gain at degree 1" in text


@pytest.mark.parametrize(("name", "steps", "tolerance"), [("Duct", 30, 1e-4), ("Smoke", 25, 5e-3)])
@pytest.mark.slow
def test_the_residual_and_the_conditions_alone_find_the_steady_state(fit, name, steps, tolerance):
    line = f"{QUICK} --model.hidden [12,12] --model.data_weight 0 --monitor.samples 0"
    assert fit(name, line, steps)[0] == 0
    prior = trained(name)
    at = on_grid(prior.problem, ensemble(prior.box, prior.box.sample(5)), 21)
    close(torch.stack(prior(at)), torch.stack(prior.problem.truth(at)), tolerance)


@pytest.mark.slow
def test_units_do_not_matter(fit):
    for name in ("Column", "ColumnInOtherUnits"):
        fit(name, f"{SMALL} --monitor.samples 0", 4)
    first, second = (list(trained(name, run).parameters()) for run, name in enumerate(("Column", "ColumnInOtherUnits")))
    torch.testing.assert_close(first, second, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("hard_constraint", [True, False])
def test_a_positive_variable_is_positive_whatever_the_weights(hard_constraint):
    prior = PINN(f"{STRANGERS}:Column", [4], hard_constraint).prior
    with torch.no_grad():
        prior.network.biases[-1].fill_(-30)
        rho, momentum, energy = prior(on_grid(prior.problem, ensemble(prior.box, prior.box.centre()), 9))
    assert (rho > 0).all() and (momentum == 0).all() and (energy < 0).any()


@pytest.mark.parametrize("name", [f"{STRANGERS}:Smoke", f"{STRANGERS}:Lake", "euler-poisson-temperature"])
@pytest.mark.slow
def test_the_jacobian_is_that_of_the_residuals(name):
    module = PINN(name, [4, 3])
    problem, generator = module.prior.problem, torch.Generator().manual_seed(0)
    names = ["x", "y"][: problem.dimension]
    points = {axis: torch.rand(7, generator=generator, dtype=torch.float64) for axis in names}
    points |= dict(zip(problem.parameters.names, problem.parameters.sample(7).T.contiguous(), strict=True))
    batch = {"residual": points, "data": points | {f"target:{problem.equation.variables[0]}": points["x"]}}
    if "Smoke" in name:
        batch |= {"boundary/left": points | {"x": 0 * points["x"]}, "boundary/top": points | {"y": 1 + 0 * points["y"]}}
    loss = Loss(module.prior, module.loss.scales, residual=1.0, data=2.0, boundary=float("Smoke" in name))
    linear, terms = loss.least_squares(batch, 1)
    weights = torch.nn.utils.parameters_to_vector(module.prior.parameters()).detach()
    with torch.no_grad():
        steps = 1e-4 * torch.eye(len(weights), dtype=torch.float64)
        columns = [(linear.residuals_at(weights + step) - linear.residuals_at(weights - step)) / 2e-4 for step in steps]
    close(linear.jacobian, torch.stack(columns, dim=1), 1e-6)
    close(linear.residuals.square().sum() / loss.total(terms), 1.0, 1e-12)


@pytest.mark.slow
def test_a_prior_that_is_no_better_than_none_draws_a_warning_whose_remedy_works(fit):
    status, text = fit("Column", f"{SMALL} --model.data_weight 0", 20)
    assert status == 0 and "no better than none" in text
    remedy = re.search(r"add (--model\S+ \d+)", text)[1]
    assert "no better than none" not in fit("Column", f"{SMALL} {remedy}", 20)[1]


@pytest.mark.slow
def test_a_problem_with_many_steady_states_is_told_so(fit, cli):
    status, text = fit("UndecidedColumn", SMALL, 2)
    assert status == 2 and "many steady states" in text
    assert "many steady states" in cli(f"gains {STRANGERS}:UndecidedColumn --samples 2 --degrees 0").err


@pytest.mark.parametrize("optimizer", ["levenberg-marquardt", "adam"])
@pytest.mark.slow
def test_a_loss_that_is_not_finite_stops_the_run_with_the_cause(fit, optimizer):
    status, text = fit("NotFiniteInPart", f"{SMALL} --model.optimizer {optimizer}", 1000)
    assert status == 1 and "stopped at step 6" in text and not (folder() / "prior.safetensors").exists()
    assert re.search(r"residual loss is NaN or infinite at 2\d\.\d% of its points, such as .* x=0\.[012]", text)


@pytest.mark.slow
def test_a_stall_stops_the_run_and_is_a_failure_only_if_the_prior_is_useless(fit, monkeypatch):
    monkeypatch.setitem(callbacks._PATIENCE, "levenberg-marquardt", 10)
    status, text = fit("Hopeless", SMALL, 1000)
    assert status == 1 and "stalled: the loss has stayed at" in text
    status, text = fit("Scalar", f"{SMALL} --model.hidden [3]", 1000)
    assert status == 0 and "Training ended at step" in text
    assert all(torch.load(checkpoint(run), weights_only=True)["global_step"] < 500 for run in (0, 1))


@pytest.mark.parametrize(("name", "status"), [("StateInNumPy", 2), ("LakeWithItsOwnResidual", 2), ("DetachedState", 0)])
@pytest.mark.slow
def test_what_cannot_be_differentiated_gets_a_way_round_that_works(fit, name, status):
    found, text = fit(name, f"{SMALL} --monitor.samples 0", 2)
    assert found == status and "NumPy" in text
    way_round = re.search(r"reference alone: (.*)", text)[1]
    found, text = fit(name, f"{SMALL} {way_round}", 20)
    assert found == 0 and "warning" not in text
