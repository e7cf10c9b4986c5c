"""The callback that keeps the prior file and the checkpoint up to date."""

import itertools
import shutil
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, Trainer
from lightning.pytorch.utilities import rank_zero_info

from torchdg.errors import TrainingError
from torchdg.priors.storage import save_prior

PRIOR_FILE = "prior.safetensors"
CHECKPOINT_FILE = "checkpoints/last.ckpt"


class SaveProgress(Callback):
    """Writes the best prior so far and a checkpoint to the log folder, at every validation and at the end.

    Both are written atomically, so however the run ends, they are whole and at most one interval old.
    """

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        self.folder = Path(trainer.log_dir or trainer.default_root_dir)
        self.validated = False
        self.saved_step: float | None = None

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.is_global_zero:
            self.folder.mkdir(parents=True, exist_ok=True)
            _back_up(self.folder / PRIOR_FILE)
            _back_up(self.folder / CHECKPOINT_FILE)

    def on_train_batch_start(self, trainer: Trainer, pl_module: Any, *details: Any) -> None:
        if self.saved_step is None:
            self._save_prior(trainer, pl_module)

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.state.fn == "fit" and not trainer.sanity_checking:
            self.validated = True
            self._save_prior(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if self.validated:
            self.validated = False
            trainer.save_checkpoint(self.folder / CHECKPOINT_FILE, weights_only=False)

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        trainer.save_checkpoint(self.folder / CHECKPOINT_FILE, weights_only=False)
        # A time limit can fall between validations: the last weights get their chance too.
        pl_module.assess(pl_module.validation_batch())
        self._save_prior(trainer, pl_module)
        self._report(pl_module)

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        if hasattr(self, "saved_step") and not isinstance(exception, TrainingError):
            self._report(pl_module)

    def _save_prior(self, trainer: Trainer, pl_module: Any) -> None:
        step = float(pl_module.best_step)
        if trainer.is_global_zero and step != self.saved_step and pl_module.best_loss.isfinite():
            record = {"step": int(step), "validation_loss": float(pl_module.best_loss)}
            save_prior(pl_module.best_prior, self.folder / PRIOR_FILE, record)
            self.saved_step = step

    def _report(self, pl_module: Any) -> None:
        if self.saved_step is not None:
            rank_zero_info(f"The best prior (validation loss {pl_module.best_loss:.2e}) is {self.folder / PRIOR_FILE}")


def _back_up(path: Path) -> None:
    """Keep what an earlier run left in this folder, under a numbered name."""
    if path.exists():
        backups = (path.with_suffix(f".{number}{path.suffix}") for number in itertools.count(1))
        shutil.copy2(path, next(backup for backup in backups if not backup.exists()))
