"""Which of the trainer's options suit a PINN, and what they mean when a run is resumed."""

from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import (
    GradientAccumulationScheduler,
    LearningRateMonitor,
    StochasticWeightAveraging,
    Timer,
    WeightAveraging,
)

from torchdg.errors import InputError


def refuse_unsuited_options(trainer: Trainer, *, has_learning_rate: bool) -> None:
    if trainer.accumulate_grad_batches != 1:
        raise InputError(
            "accumulate_grad_batches would do nothing, since each step draws its own points: raise --data.points"
        )
    if trainer.gradient_clip_val and not has_learning_rate:
        raise InputError(
            "gradient_clip_val needs --model.optimizer adam: Levenberg–Marquardt's damping bounds its steps"
        )
    if not trainer.limit_train_batches or trainer.overfit_batches:  # type: ignore[attr-defined]
        raise InputError("limit_train_batches and overfit_batches do not apply: each step draws its own points")
    if (
        trainer.check_val_every_n_epoch
        and isinstance(trainer.val_check_interval, int)
        and trainer.val_check_interval > 1
    ):
        raise InputError("an epoch is one step, so give check_val_every_n_epoch in place of val_check_interval")
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        if isinstance(callback, GradientAccumulationScheduler | StochasticWeightAveraging | WeightAveraging):
            raise InputError(f"{type(callback).__name__} does not apply: the prior is the best of whole steps")
        if isinstance(callback, LearningRateMonitor) and not has_learning_rate:
            raise InputError("Levenberg–Marquardt has no learning rate to monitor. Its damping is logged")


def time_limit(trainer: Trainer) -> Timer | None:
    timers = (callback for callback in trainer.callbacks if isinstance(callback, Timer))  # type: ignore[attr-defined]
    return next((timer for timer in timers if timer.time_remaining() is not None), None)


def fraction_done(trainer: Trainer) -> float | None:
    """Of the steps or of the time, whichever ends first."""
    limits = (limit for limit in (trainer.max_steps, trainer.max_epochs) if limit and limit > 0)
    fractions = [trainer.global_step / limit for limit in limits]
    if timer := time_limit(trainer):
        fractions.append(timer.time_elapsed() / max(_seconds(timer), 1e-9))
    return min(max(fractions), 1.0) if fractions else None


def limits_of(trainer: Trainer) -> dict[str, int | str]:
    """As options of the trainer."""
    limits: dict[str, int | str] = {"max_steps": trainer.max_steps}
    if timer := time_limit(trainer):
        whole = round(_seconds(timer))
        limits["max_time"] = f"{whole // 86400:02}:{whole // 3600 % 24:02}:{whole // 60 % 60:02}:{whole % 60:02}"
    return limits


def prepare_to_resume(trainer: Trainer, checkpoint: dict[str, Any]) -> None:
    """Each run has the whole of `max_time`, and must have a step left to take."""
    checkpoint.get("callbacks", {}).pop(Timer.__qualname__, None)
    if "optimizer_states" not in checkpoint:
        raise InputError(
            "the checkpoint holds only weights, so it cannot be resumed: use a run's checkpoints/last.ckpt"
        )
    for name in ("max_steps", "max_epochs"):
        if (limit := getattr(trainer, name)) is not None and 0 <= limit <= checkpoint["global_step"]:
            raise InputError(
                f"the checkpoint is at step {checkpoint['global_step']}, and {name} is {limit}, so nothing is left "
                f"to do: raise --trainer.{name}"
            )


def _seconds(timer: Timer) -> float:
    return timer.time_elapsed() + (timer.time_remaining() or 0.0)
