"""The parametric PINN."""

import copy
import math
from typing import Any, Literal

import torch
from jaxtyping import Float
from lightning.pytorch import Callback, LightningModule
from torch import Tensor

from lightning_modules.checkpoints import FORMAT_KEY, FORMAT_VERSION, check_format, read_checkpoint, stored_arguments
from lightning_modules.levenberg_marquardt import LeastSquares, LevenbergMarquardt
from lightning_modules.losses import Batch, Loss
from lightning_modules.saving import SaveProgress
from torchdg.catalog import get_problem
from torchdg.equations.point import Point, State
from torchdg.errors import FileFormatError, InputError
from torchdg.limits import check_choice, check_number
from torchdg.priors.network import Prior

MAX_LEVENBERG_MARQUARDT_WEIGHTS = 20_000


class PINN(LightningModule):
    """Trains a prior on a problem's steady equation, over its whole box of parameters.

    Args:
        problem: A built-in name, file.py:Name, or a YAML case.
        hidden: The widths of the hidden layers.
        hard_constraint: Whether the problem's ansatz builds in the boundary value. If not, give the boundary
            loss a weight.
        residual_weight: The weight of the steady equation's residual.
        boundary_weight: The weight of the misfit to the boundary value.
        data_weight: The weight of the misfit to the data.
        optimizer: Levenberg–Marquardt is far more accurate; Adam suits networks past a few thousand weights.
        damping: Levenberg–Marquardt's first damping.
        learning_rate: Adam's first learning rate.
        learning_rate_decay: The factor on Adam's learning rate at each step.
        seed: Seeds the initial weights.
    """

    best_loss: Float[Tensor, ""]
    best_step: Float[Tensor, ""]

    def __init__(
        self,
        problem: str,
        hidden: tuple[int, ...] = (16, 16, 16),
        hard_constraint: bool = True,
        residual_weight: float = 1.0,
        boundary_weight: float = 0.0,
        data_weight: float = 0.0,
        optimizer: Literal["levenberg-marquardt", "adam"] = "levenberg-marquardt",
        damping: float = 1e-3,
        learning_rate: float = 1e-3,
        learning_rate_decay: float = 1.0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(logger=False)
        self.automatic_optimization = False
        check_choice("optimizer", optimizer, ("levenberg-marquardt", "adam"))
        for name in ("damping", "learning_rate", "learning_rate_decay"):
            check_number(name, self.hparams[name])
        if not (hard_constraint or boundary_weight or data_weight):
            raise InputError("without hard_constraint nothing fixes the boundary value: set boundary_weight")

        self.prior = Prior(get_problem(problem), hidden, hard_constraint=hard_constraint, seed=seed)
        self.loss = Loss(self.prior, residual=residual_weight, boundary=boundary_weight, data=data_weight)
        count = sum(weight.numel() for weight in self.prior.parameters())
        if optimizer != "adam" and count > MAX_LEVENBERG_MARQUARDT_WEIGHTS:
            raise InputError(
                f"Levenberg–Marquardt takes up to {MAX_LEVENBERG_MARQUARDT_WEIGHTS:,} weights, not {count:,}: "
                "use smaller layers, or adam"
            )
        # The loss is noisy, so the weights that did best on the validation set are kept apart.
        self.best_prior = copy.deepcopy(self.prior, {id(self.prior.problem): self.prior.problem})
        self.best_prior.requires_grad_(False)
        self.register_buffer("best_loss", torch.tensor(math.inf, dtype=torch.float64))
        self.register_buffer("best_step", torch.tensor(0.0, dtype=torch.float64))

    def forward(self, at: Point) -> State:
        return self.prior(at)

    def configure_callbacks(self) -> list[Callback]:
        return [SaveProgress()]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self.hparams["optimizer"] == "adam":
            return torch.optim.Adam(self.prior.parameters(), lr=self.hparams["learning_rate"])
        return LevenbergMarquardt(self.prior.parameters(), self.hparams["damping"])

    def training_step(self, batch: Batch) -> None:
        optimizer: Any = self.optimizers()
        terms: dict[str, Tensor] = {}
        if self.hparams["optimizer"] == "adam":
            rate = self.hparams["learning_rate"] * self.hparams["learning_rate_decay"] ** self.global_step
            optimizer.param_groups[0]["lr"] = rate
            terms = self.loss.terms(batch)
            optimizer.zero_grad()
            self.manual_backward(self.loss.total(terms))
            optimizer.step()
            state = {"optimizer/learning_rate": rate}
        else:

            def linearise() -> LeastSquares:
                least_squares, values = self.loss.least_squares(batch, self.trainer.world_size)
                terms.update(values)
                return least_squares

            optimizer.step(closure=linearise)
            state = {"optimizer/damping": optimizer.optimizer.damping}
        losses = {f"loss/{term}": value.detach() for term, value in terms.items()}
        self._log_with_exponents(losses | state | {"loss/total": self.loss.total(terms).detach()})

    def validation_step(self, batch: Batch) -> None:
        # Every rank sees the whole validation set, so the ranks agree on the best weights.
        self._log_with_exponents(self.assess(batch))

    def _log_with_exponents(self, metrics: dict[str, Any]) -> None:
        """TensorBoard's axes are linear, and it shows 1e-11 as 0."""
        exponents = {f"log10_{name}": math.log10(max(float(value), 1e-300)) for name, value in metrics.items()}
        self.log_dict(metrics | exponents, batch_size=1, rank_zero_only=True)

    def assess(self, batch: Batch) -> dict[str, Float[Tensor, ""]]:
        """The validation metrics. The present weights become the best if their loss is the lowest so far."""
        # Forward-mode derivatives are silently wrong in inference mode.
        with torch.inference_mode(False), torch.no_grad():
            batch = {term: {name: v.clone() for name, v in points.items()} for term, points in batch.items()}
            terms = self.loss.terms(batch)
            total = self.loss.total(terms)
            error = self.loss.misfit("data", dict(self.prior.named_parameters()), batch["reference"])
            if total < self.best_loss:
                self.best_prior.load_state_dict(self.prior.state_dict())
                self.best_loss.copy_(total)
                self.best_step.fill_(self.global_step)
        metrics = terms | {"loss": total, "error": error.square().mean().sqrt(), "max_error": error.abs().max()}
        return {f"validation/{name}": value for name, value in metrics.items()}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[FORMAT_KEY] = FORMAT_VERSION
        checkpoint["problem"] = [self.prior.problem.name, self.prior.problem.signature]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_format(checkpoint, "the checkpoint")
        problem, stored = self.prior.problem, checkpoint[self.CHECKPOINT_HYPER_PARAMS_KEY]
        if checkpoint["problem"] != [problem.name, problem.signature]:
            raise FileFormatError(f"the checkpoint is for another problem, {stored['problem']}")
        fixed = {"hidden": list(stored["hidden"]), "hard_constraint": stored["hard_constraint"]}
        if self._trainer is not None and self.trainer.state.fn == "fit":
            fixed["optimizer"] = stored["optimizer"]
        for name, value in fixed.items():
            given = list(self.prior.hidden) if name == "hidden" else self.hparams[name]
            if given != value:
                raise FileFormatError(f"the checkpoint has {name} = {value}, which cannot change to {given}")

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, map_location: Any = None, **arguments: Any) -> "PINN":  # type: ignore[override]
        """The stored module. Unlike Lightning's, this imports nothing that the file names."""
        checkpoint = read_checkpoint(checkpoint_path)
        arguments = stored_arguments(checkpoint, cls.CHECKPOINT_HYPER_PARAMS_KEY, cls) | arguments
        if "problem" not in arguments:
            raise InputError("the checkpoint's problem is in a Python file: pass problem='file.py:Name' to run it")
        module = cls(**arguments)
        module.on_load_checkpoint(checkpoint)
        module.load_state_dict(checkpoint["state_dict"])
        return module.to(map_location)
