"""The command line, `cmg-spiel`."""

from cmg_spiel.cli.program import main

__all__ = ["main"]
