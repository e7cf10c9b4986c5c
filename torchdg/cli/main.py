"""The entry point: arguments in, exit status out."""

import gc
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

from torchdg.cli.arguments import build_parser
from torchdg.errors import InputError, TorchDGWarning

BAD_INPUT, INTERRUPTED = 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)
    try:
        with _own_process() if arguments is None else nullcontext():
            from torchdg.cli import commands  # torch takes seconds to import, and --help needs none of it

        with warnings.catch_warnings():
            warnings.simplefilter("default", TorchDGWarning)
            warnings.showwarning = _show_warning
            return int(getattr(commands, f"run_{options.command}")(options))
    except InputError as error:
        print(f"torchdg: error: {error}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        resumes = " The same command resumes from the finished chunks." if options.command == "gains" else ""
        print(f"torchdg: interrupted.{resumes}", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # the reader, such as `head`, has all that it wants
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0


@contextmanager
def _own_process() -> Iterator[None]:
    """Around the import of torch: settings that a command may make, and a library must not."""
    # Torch's idle threads would spin for milliseconds, and on a busy machine keep the others from the cores.
    os.environ.setdefault("GOMP_SPINCOUNT", "2000")
    os.environ.setdefault("KMP_BLOCKTIME", "0")
    # Searching torch's modules for garbage, again and again and once more at exit, would take a second.
    gc.disable()
    yield
    gc.freeze()
    gc.enable()


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    if os.environ.get("RANK", "0") == "0":
        print(f"torchdg: warning: {message}", file=sys.stderr)
