"""The entry point of `torchdg-train` and of `python -m lightning_modules`."""

import sys

from torchdg.errors import InputError


def main(arguments: list[str] | None = None) -> int:
    from lightning_modules.cli import TrainingCLI

    try:
        TrainingCLI(sys.argv[1:] if arguments is None else arguments)
    except InputError as error:
        print(f"torchdg-train: error: {error}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
