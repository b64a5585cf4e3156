"""The package's exceptions and warnings, and the import of optional dependencies."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """A game, utility, policy, file or setting that cannot be used as given."""


class MissingExtraError(ImportError):
    """A feature needs an optional dependency that is not installed."""


class ConvergenceWarning(UserWarning):
    """A solver finished, but its best profile is above the tolerance."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Imports an optional module, or raises MissingExtraError that names the extra to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This needs {module.partition('.')[0]}, from the extra '{extra}'. "
            f'In a clone of cmg_spiel, run: pip install ".[{extra}]"'
        ) from error
