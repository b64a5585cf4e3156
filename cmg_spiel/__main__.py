"""`python -m cmg_spiel`, the same as `cmg-spiel`."""

import sys

from cmg_spiel.cli import main

if __name__ == "__main__":
    sys.exit(main())
