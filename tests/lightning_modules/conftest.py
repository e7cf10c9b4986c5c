import pytest

from lightning_modules.__main__ import main


@pytest.fixture
def train(run_command):
    """Runs `torchdg-train` in this process. Gives its exit status and all that it printed."""

    def run(line, *more):
        status, out, err = run_command(main, line, *more)
        return status, out + err

    return run
