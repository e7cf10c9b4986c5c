import pytest

from lightning_modules.__main__ import main


@pytest.fixture
def train(capsys):
    """Runs `torchdg-train` in this process. Gives its exit status and all that it printed."""

    def run(line, *more):
        try:
            status = main([*line.split(), *map(str, more)])
        except SystemExit as stop:
            status = stop.code
        return status, "".join(capsys.readouterr())

    return run
