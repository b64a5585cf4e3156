"""One progress bar for many solves."""

from typing import Any


def progress_bar(total: int | None, unit: str, shown: bool | None) -> Any:
    """A bar on standard error. If `shown` is None, it shows on a terminal only."""
    from tqdm import tqdm

    hidden = None if shown is None else not shown
    return tqdm(total=total, unit=f" {unit}", leave=False, disable=hidden)
