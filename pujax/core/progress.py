"""Progress bars for long work."""

import sys

from tqdm import tqdm


def progress_bar(total: int | None, description: str, unit: str = "step") -> tqdm:
    """A bar on standard error that appears after a second, in terminals and notebooks but not in pipes."""
    in_notebook = "ipykernel" in sys.modules
    return tqdm(
        total=total,
        desc=description,
        unit=unit,
        unit_scale=total is not None and total >= 10_000,
        delay=1.0,
        leave=False,
        disable=False if in_notebook else None,
    )
