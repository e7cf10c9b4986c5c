"""How things go wrong: the exceptions and the warning that torchdg raises, and the status of a sample."""

from collections.abc import Iterable
from difflib import get_close_matches
from enum import IntEnum


class InputError(ValueError):
    """Something the caller gave cannot be used. It is raised before long work, and names the cause and the fix."""


class FileFormatError(InputError):
    """A table, case, prior or checkpoint file cannot be read."""


class NoSteadyStateError(InputError):
    """A convergence study or a training box has no smooth steady state, or the boundaries fix none."""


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


class Status(IntEnum):
    """How a sample's run ended. With the last four, the sample is frozen in its last admissible state.

    Attributes:
        OK: It reached the final time.
        NO_STEADY_STATE: The run needs a steady state, and this μ has none. Its values are NaN.
        INADMISSIBLE: One of the equation's `positive` quantities fell to zero.
        BLEW_UP: A value grew without bound, or was not finite.
        STALLED: Its waves became so fast that it would pass the limit on time steps.
        NOT_CONVERGED: Newton's method found no solution for its stiff source, even in the shortest time step.
    """

    OK = 0
    NO_STEADY_STATE = 1
    INADMISSIBLE = 2
    BLEW_UP = 3
    STALLED = 4
    NOT_CONVERGED = 5

    @property
    def explanation(self) -> str:
        return {
            Status.OK: "reached the final time",
            Status.NO_STEADY_STATE: "has no steady state",
            Status.INADMISSIBLE: "broke down: a positive quantity fell to zero. Use the limiters `shock` and "
            "`positivity`, or a lower CFL number",
            Status.BLEW_UP: "blew up: a value grows without bound, or is not finite. Check the data, "
            "use the limiters, or lower the CFL number",
            Status.STALLED: "stalled: its waves are so fast that it would pass the limit on time steps",
            Status.NOT_CONVERGED: "did not converge: Newton's method failed on the stiff source. That must be smooth "
            "in the state, and may grow only at a rate that a time step can follow",
        }[self]
