"""Progress bars and notices on standard error, which under `pythonw` does not exist."""

import sys
from typing import Any


def is_shown(progress: bool | None) -> bool:
    """Whether a bar appears. With `progress` None, it does on a terminal only."""
    if sys.stderr is None:
        return False
    return sys.stderr.isatty() if progress is None else bool(progress)


def progress_bar(
    total: int | None, unit: str, progress: bool | None, label: str = "", *, delay: float = 0.0
) -> Any:
    """A tqdm bar that leaves no trace. Unless it was asked for, it waits `delay` seconds."""
    from tqdm import tqdm

    return tqdm(
        desc=label,
        total=total,
        unit=f" {unit}",
        leave=False,
        delay=0 if progress else delay,
        disable=not is_shown(progress),
    )


def notice(text: str) -> None:
    if sys.stderr is not None:
        print(text, file=sys.stderr, flush=True)
