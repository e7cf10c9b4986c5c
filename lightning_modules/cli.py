"""`torchdg-train`: a LightningCLI, and the stored configs and checkpoints that supply its options."""

import argparse
import json
import logging
import sys
import warnings
from functools import partial
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import torch
import yaml
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities import rank_zero_info

from lightning_modules.callbacks import CHECKPOINT_FILE, PRIOR_FILE
from lightning_modules.checkpoints import SafeCheckpointIO, read_checkpoint, stored_arguments
from lightning_modules.collocation import Collocation
from lightning_modules.monitoring import Monitor, StepProgress
from lightning_modules.pinn import PINN
from torchdg._utils.files import check_writable
from torchdg._utils.limits import MAX_SEED, check_integer
from torchdg.errors import InputError

Options = dict[str, Any]
"""By their full name, such as `model.hidden`."""

# Stored configs rely on these. `null` in a config asks for the command line's default.
_CONFIG_DEFAULTS: Options = {
    "model.hidden": [16, 16, 16],
    "model.data_weight": 0.0,
    "data.points": 2000,
    "data.boundary_points": 200,
    "data.data_points": 500,
    "trainer.max_steps": 1000,
}


def with_stored_defaults(arguments: list[str]) -> list[str]:
    """They come first, so that a config and the command line override them."""
    if not arguments or arguments[0].startswith("-"):
        return arguments
    scanner = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    scanner.add_argument("--config", "-c", action="append", nargs="?", default=[])
    for name in (
        "ckpt_path",
        "model",
        "model.problem",
        "model.data_weight",
        "model.network",
        "trainer.default_root_dir",
    ):
        scanner.add_argument(f"--{name}", nargs="?", default=argparse.SUPPRESS)
    flags = vars(scanner.parse_known_args(arguments)[0])
    configured = {name: value for path in flags.pop("config") for name, value in _options_in(path).items()}
    given, defaults, last = configured | flags, {}, []
    if given.get("ckpt_path") not in (None, "null"):
        path = given["ckpt_path"]
        if path == "last" and not Path(path).exists():
            path = _last_checkpoint(Path(given.get("trainer.default_root_dir") or "."))
            last = [f"--ckpt_path={path}"]
        defaults = _options_of_checkpoint(path, is_fit=arguments[0] == "fit")
        if not {"model", "model.problem"} & (defaults | given).keys():
            raise InputError(
                "the checkpoint's problem is in a Python file, and a checkpoint never chooses code to run: "
                "add --model.problem file.py:Name"
            )
    elif any(name.startswith("model.") for name in configured):
        defaults = dict(_CONFIG_DEFAULTS)
        if given.get("model.network"):
            del defaults["model.hidden"]
        if "model.data_weight" not in given:
            rank_zero_info(
                "The config sets no model.data_weight, so the reference is not used. To use it, set that to 30."
            )
    if given.get("model.network"):
        sys.path.append("")  # its class path may name a file here, as it would under `python -m`
    options = [f"--{name}={value if isinstance(value, str) else json.dumps(value)}" for name, value in defaults.items()]
    return [arguments[0], *options, *arguments[1:], *last]


def _options_in(config: str | None) -> Options:
    """Nothing for a file that cannot be read: the real parser will say why."""
    try:
        sections = dict(yaml.safe_load(Path(config or "").read_bytes()))
    except (OSError, ValueError, TypeError, yaml.YAMLError):
        return {}
    nested = {
        f"{key}.{name}": v for key, part in sections.items() if isinstance(part, dict) for name, v in part.items()
    }
    return nested | {key: part for key, part in sections.items() if not isinstance(part, dict)}


def _options_of_checkpoint(path: str, *, is_fit: bool) -> Options:
    checkpoint = read_checkpoint(path)
    limits = checkpoint.get("limits", {"max_steps": _CONFIG_DEFAULTS["trainer.max_steps"]}) if is_fit else {}
    sections = {
        "model": stored_arguments(checkpoint, PINN.CHECKPOINT_HYPER_PARAMS_KEY, PINN),
        "data": stored_arguments(checkpoint, Collocation.CHECKPOINT_HYPER_PARAMS_KEY, Collocation),
        "trainer": {name: limits[name] for name in ("max_steps", "max_time") if name in limits},
    }
    return {f"{section}.{name}": value for section, values in sections.items() for name, value in values.items()}


def _last_checkpoint(root: Path) -> str:
    found = [path for folders in ("", "*/", "*/*/") for path in root.glob(folders + CHECKPOINT_FILE)]
    if not found:
        raise InputError(f"--ckpt_path last: no run under {root.resolve()} has a {CHECKPOINT_FILE}. Give the file")
    return str(max(found, key=lambda path: path.stat().st_mtime_ns))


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
        torch.manual_seed(check_integer("seed", settings.model.seed, 0, MAX_SEED))  # for a network of the user's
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

    def _add_configure_optimizers_method_to_model(self, subcommand: str | None) -> None:
        """Lightning would replace the PINN's method, and hand the optimiser the best weights too."""
        chosen = (self._get(self.config_init, name) for name in ("optimizer", "lr_scheduler"))
        self.model.use_optimizer(
            *(partial(resolve_name(one["class_path"]), **one.get("init_args", {})) if one else None for one in chosen)
        )

    def _parse_ckpt_path(self) -> None:
        """Lightning would let the checkpoint override the command line: see `with_stored_defaults`."""


def _is_no_advertisement(record: logging.LogRecord) -> bool:
    return "seamless cloud" not in record.getMessage()
