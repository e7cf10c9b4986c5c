"""The entry point of `torchdg-train` and of `python -m lightning_modules`."""

import sys
import traceback

from torchdg.cli.main import BAD_INPUT, INTERRUPTED, calm_idle_threads, plain_warnings
from torchdg.errors import InputError, TrainingError

FAILED, TERMINATED = 1, 143


def main(arguments: list[str] | None = None) -> int:
    if arguments is None:
        calm_idle_threads()
    from lightning.pytorch.utilities.exceptions import SIGTERMException

    from lightning_modules.cli import TrainingCLI

    try:
        with plain_warnings("torchdg-train"):
            TrainingCLI(sys.argv[1:] if arguments is None else arguments)
    except InputError as error:
        return _end(BAD_INPUT, f"error: {error}")
    except TrainingError as error:
        return _end(FAILED, f"error: {error}")
    except SIGTERMException:
        return _end(TERMINATED, "terminated. --ckpt_path last resumes from the last validation")
    except (KeyboardInterrupt, SystemExit) as stop:  # Lightning turns the first into the second
        if isinstance(stop, SystemExit) and not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        return _end(INTERRUPTED, "interrupted. --ckpt_path last resumes from the last validation")
    except Exception as error:  # Lightning has no one type for a bad option
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        if not frame.f_globals.get("__name__", "").startswith("lightning."):
            raise
        return _end(BAD_INPUT, f"error: bad trainer option: {' '.join(str(error).split())}")
    return 0


def _end(status: int, message: str) -> int:
    print(f"torchdg-train: {message}", file=sys.stderr)
    return status


if __name__ == "__main__":
    sys.exit(main())
