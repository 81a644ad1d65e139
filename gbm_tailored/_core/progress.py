"""The progress bar."""

from __future__ import annotations

from typing import Any

from tqdm import tqdm

#: Seconds before a progress bar appears.
PROGRESS_DELAY = 1.0


def progress_bar(total: int, progress: bool) -> Any:
    """Return a bar that appears only on a terminal."""
    return tqdm(
        total=total,
        desc="cross-fitting",
        unit="fit",
        delay=PROGRESS_DELAY,
        leave=False,
        disable=None if progress else True,
    )
