"""The entry point: arguments in, exit status out."""

import logging
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from torchdg.cli.arguments import build_parser
from torchdg.errors import InputError, TorchDGWarning

BAD_INPUT, INTERRUPTED = 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    options = build_parser().parse_args(arguments)
    try:
        from torchdg.cli import commands  # torch takes seconds to import, and --help needs none of it

        logger = logging.getLogger("torchdg")
        logger.handlers, logger.propagate = [_Notes()], False
        logger.setLevel(logging.INFO)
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


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _say(record.getMessage())


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    _say(f"warning: {message}")


def _say(text: str) -> None:
    if os.environ.get("RANK", "0") == "0":
        print(f"torchdg: {text}", file=sys.stderr)
