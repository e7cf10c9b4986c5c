"""The exceptions and the warning that torchdg raises."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Something the caller gave cannot be used. The message names the cause and the fix."""


class FileFormatError(InputError):
    """A table, case, prior or checkpoint file cannot be read."""


class NoSteadyStateError(InputError):
    """The parameters admit no smooth steady state."""


class TrainingError(RuntimeError):
    """Training stopped early without a useful prior. The message names the cause."""


class TorchDGWarning(UserWarning):
    """The run goes on, but may be slower or less accurate than expected."""


def unknown_name(kind: str, name: object, valid: Iterable[str]) -> str:
    """The message for a name that is not among the valid ones."""
    names = list(valid)
    by_lower_case = {known.lower(): known for known in names}
    close = get_close_matches(str(name).lower(), by_lower_case, n=1)
    hint = f" Did you mean {by_lower_case[close[0]]!r}?" if close else ""
    return f"unknown {kind} {name!r}.{hint} Choose from: {', '.join(names)}"
