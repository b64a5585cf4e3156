"""Progress bars and notices on standard error. Under `pythonw` that stream does not exist."""

import sys
from typing import Any


def should_show_progress(progress: bool | None) -> bool:
    """Returns whether to show a progress bar. For `progress=None`, only a terminal shows one."""
    if sys.stderr is None:
        return False
    return sys.stderr.isatty() if progress is None else bool(progress)


def progress_bar(
    total: int | None, unit: str, progress: bool | None, label: str = "", *, delay: float = 0.0
) -> Any:
    """Returns a tqdm bar that is erased when closed.

    Unless `progress` is true, the bar appears only after `delay` seconds.
    """
    from tqdm import tqdm

    return tqdm(
        desc=label,
        total=total,
        unit=f" {unit}",
        leave=False,
        delay=0 if progress else delay,
        disable=not should_show_progress(progress),
    )


def print_notice(text: str) -> None:
    """Prints a line on standard error, if the process has that stream."""
    if sys.stderr is not None:
        print(text, file=sys.stderr, flush=True)
