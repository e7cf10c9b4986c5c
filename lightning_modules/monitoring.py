"""Callbacks that show how training goes: in TensorBoard, and on the terminal."""

import warnings
from typing import Any, cast

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from matplotlib.figure import Figure
from rich.console import Console
from rich.progress import Progress, TextColumn, TimeElapsedColumn
from torch.utils.tensorboard.summary import hparams

from lightning_modules.options import fraction_done
from torchdg._utils.limits import MAX_DEGREE, MAX_SAMPLES, MAX_STEPS, check_integer
from torchdg._utils.transfers import implicit_transfers
from torchdg.equations.point import AXES, as_field, expand
from torchdg.errors import InputError, TorchDGWarning
from torchdg.priors.prior import Prior
from torchdg.problems.definition import geometry_of
from torchdg.problems.parameters import MOST_SHOWN, ensemble, survey
from torchdg.problems.reference import ReferenceSolution
from torchdg.studies.gains import GainStatistics, gain_statistics
from torchdg.writers.plots import prior_figure

_METRIC = "gain"


def log_hyperparameters(trainer: Trainer) -> None:
    """Lightning's own logging would mix the two seeds, and give the HParams view a metric of −1."""
    owners = {"model": trainer.lightning_module, "data": trainer.datamodule}  # type: ignore[attr-defined]
    options = {
        f"{section}.{name}": value if isinstance(value, bool | int | float) else str(value)
        for section, owner in owners.items()
        for name, value in getattr(owner, "hparams", {}).items()
        if not name.startswith("_")
    }
    for logger in trainer.loggers if trainer.is_global_zero else ():
        if isinstance(logger, TensorBoardLogger):
            logger.hparams.update(options)
            for summary in hparams(options, {_METRIC: 0.0}):  # this names the metric, and logs no value
                logger.experiment.file_writer.add_summary(summary)
        else:
            logger.log_hyperparams(options)


class Monitor(Callback):
    """Sends TensorBoard a figure of the prior and its error, and the DG gains that the prior gives.

    Args:
        every: Steps between reports. There is one more at the end, on the best prior.
        samples: Samples of μ for the gains; 0 switches the reports off.
        degree: The DG degree for the gains.
    """

    def __init__(self, every: int = 100, samples: int = 16, degree: int = 1) -> None:
        self.every = check_integer("monitor.every", every, 1, MAX_STEPS)
        self.samples = check_integer("monitor.samples", samples, 0, MAX_SAMPLES)
        self.degree = check_integer("monitor.degree", degree, 0, MAX_DEGREE)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.global_step and trainer.global_step % self.every == 0 and trainer.is_global_zero and trainer.logger:
            self.report(trainer, pl_module.prior)

    @torch.no_grad()
    def report(self, trainer: Trainer, prior: Prior) -> GainStatistics | None:
        if not self.samples:
            return None
        options: dict[str, Any] = {
            "degrees": [self.degree],
            "bases": ["shifted"],
            "device": prior.network.input_centre.device,
        }
        try:
            statistics = gain_statistics(prior.problem, self.samples, prior=prior, **options)
        except InputError as error:  # the prior is still worth having
            warnings.warn(f"the gain cannot be measured: {error}", TorchDGWarning, stacklevel=1)
            return None
        gains = {
            f"gain_{record['variable']}/{key}": record[key]
            for record in statistics.records
            for key in ("min", "mean", "max")
            if record[key] is not None
        }
        if means := [record["mean"] for record in statistics.records if record["mean"] is not None]:
            gains[_METRIC] = min(means)
        for logger in trainer.loggers:
            logger.log_metrics(gains, trainer.global_step)
            if isinstance(logger, TensorBoardLogger):
                figure = _draw(prior, cast(ReferenceSolution, trainer.lightning_module.reference))
                logger.experiment.add_figure("prior", figure, trainer.global_step)
        return statistics


def _draw(prior: Prior, reference: ReferenceSolution) -> Figure:
    """At the centre and some corners of the box. In 2D, along the diagonal; and in time, at the end."""
    problem, device = prior.problem, prior.network.input_centre.device
    mu = survey(problem.parameters)[[0, 1, 2, min(16, 2 ** len(problem.parameters))]].to(device)
    lines = [torch.linspace(*bounds, 200, dtype=torch.float64, device=device)[:, None] for bounds in problem.intervals]
    at = geometry_of(problem).mapped(ensemble(problem.parameters, mu).replace(**dict(zip(AXES, lines, strict=False))))
    at = at if prior.final_time is None else at.replace(t=as_field(prior.final_time, at))
    with implicit_transfers(device):
        values, exact = (torch.stack(u).cpu().numpy() for u in (expand(prior(at), at), reference.values(at)))
    labels = [problem.parameters.describe(row) for row in mu]
    if len(problem.parameters) > MOST_SHOWN:
        labels = ["the centre of the box", *(f"corner {number}" for number in range(1, len(mu)))]
    return prior_figure(lines[0].cpu().numpy(), labels, problem.equation.variables, values, exact)


class StepProgress(ProgressBar):
    """One bar for the whole run. Lightning's has one per epoch, and here an epoch is one step."""

    progress: Progress | None = None
    enabled = True

    def enable(self) -> None:
        self.enabled = True

    def disable(self) -> None:
        self.enabled = False

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        columns = (*Progress.get_default_columns(), TimeElapsedColumn(), TextColumn("{task.fields[loss]}"))
        self.progress = Progress(*columns, console=Console(stderr=True), disable=not self.enabled)
        self.task = self.progress.add_task("training", total=None if fraction_done(trainer) is None else 1.0, loss="")
        self.progress.start()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self.progress is not None:
            loss = f"step {trainer.global_step}, best validation loss {pl_module.best_loss:.2e}"
            self.progress.update(self.task, completed=fraction_done(trainer), loss=loss)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self.progress is not None and self.enabled:
            self.progress.stop()

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        self.on_train_end(trainer, pl_module)
