"""`python -m torchdg`."""

import sys

from torchdg.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
