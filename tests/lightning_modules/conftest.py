import pytest

from lightning_modules.__main__ import main


@pytest.fixture
def train(run_command, caplog):
    """Runs `torchdg-train` in this process. Gives its exit status and all that it printed."""
    caplog.set_level("INFO", "lightning.pytorch")  # a study that ran earlier in this process may have silenced it

    def run(line, *more):
        caplog.clear()
        status, out, err = run_command(main, line, *more)
        return status, "\n".join([out, err, *caplog.messages])

    return run
