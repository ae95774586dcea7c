"""Progress bars that appear only when someone is watching and waiting."""

import sys
from collections.abc import Iterable
from typing import Any


def progress(
    items: Iterable[Any] | None, description: str, total: float | None = None, show: bool = True
) -> Any:
    """Return a tqdm bar that shows after a second, in a terminal or a notebook."""
    from tqdm import tqdm

    watched = "ipykernel" in sys.modules or getattr(sys.stderr, "isatty", bool)()
    return tqdm(
        items, desc=description, total=total, delay=1.0, leave=False, disable=not (show and watched)
    )
