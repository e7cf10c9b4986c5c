"""`torchdg-train`: a LightningCLI around the PINN."""

import logging
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from lightning_modules.checkpoints import SafeCheckpointIO
from lightning_modules.collocation import Collocation
from lightning_modules.monitoring import Monitor, StepProgress
from lightning_modules.pinn import PINN
from lightning_modules.saving import PRIOR_FILE
from lightning_modules.stored import with_stored_defaults
from torchdg._utils.files import check_writable
from torchdg.errors import InputError


class TrainingCLI(LightningCLI):
    def __init__(self, arguments: list[str]) -> None:
        # The loader hands over one ready batch: there is nothing for workers to do.
        warnings.filterwarnings("ignore", ".*does not have many workers.*")
        warnings.filterwarnings("ignore", ".*is smaller than the logging interval.*")
        warnings.filterwarnings("ignore", ".*LightningCLI's args parameter.*")
        warnings.filterwarnings("ignore", r".*isinstance\(treespec, LeafSpec\).*")
        logging.getLogger("lightning.pytorch.utilities.rank_zero").addFilter(_is_no_advertisement)
        super().__init__(
            PINN,
            Collocation,
            args=with_stored_defaults(arguments),
            seed_everything_default=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            save_config_kwargs={"overwrite": True},
            parser_kwargs={"prog": "torchdg-train", "description": "Train a prior for torchdg."},
            trainer_defaults={
                "accelerator": "cuda" if torch.cuda.is_available() else "cpu",  # Apple's MPS has no float64
                "devices": 1,
                "precision": "64-true",
                "max_steps": 200,
                "max_epochs": -1,
                "check_val_every_n_epoch": 10,
                "log_every_n_steps": 1,
                "inference_mode": False,
                "use_distributed_sampler": False,
                "enable_model_summary": False,
                "enable_checkpointing": False,  # the PINN brings its own callback
            },
        )

    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        return {name: skipped for name, skipped in LightningCLI.subcommands().items() if name in ("fit", "validate")}

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(Monitor, "monitor")

    def before_instantiate_classes(self) -> None:
        settings = self.config[str(self.subcommand)]
        if settings.seed_everything is not False:
            settings.model.seed = settings.data.seed = settings.seed_everything
        if str(settings.trainer.precision) not in ("64", "64-true"):
            raise InputError("priors train in float64: leave --trainer.precision at 64-true")
        root = Path(settings.trainer.default_root_dir or ".")
        try:
            root.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot create the log folder {root}: {error.strerror}") from None
        check_writable(root / PRIOR_FILE)

    def _instantiate_trainer(self, config: dict[str, Any], callbacks: list[Any]) -> Trainer:
        given = config.get("callbacks") or []
        given = given if isinstance(given, list) else [given]
        is_quiet = config.get("enable_progress_bar") is False or config.get("barebones")
        if not is_quiet and not any(isinstance(c, ProgressBar) for c in given):
            callbacks.append(StepProgress())
        if any(isinstance(callback, Checkpoint) for callback in given):
            config["enable_checkpointing"] = True
        try:
            trainer = super()._instantiate_trainer(config, callbacks)
        except Exception as error:  # Lightning has no one type for a bad option
            raise InputError(f"bad trainer option: {error}") from error
        trainer.strategy.checkpoint_io = SafeCheckpointIO()
        return trainer

    def _parse_ckpt_path(self) -> None:
        """Lightning would let the checkpoint override the command line: see `with_stored_defaults`."""


def _is_no_advertisement(record: logging.LogRecord) -> bool:
    return "seamless cloud" not in record.getMessage()
