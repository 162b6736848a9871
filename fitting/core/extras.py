"""Libraries that only some functions need."""

import importlib
from typing import Any


def require(module: str, package: str, extra: str, user: str) -> Any:
    """The imported `module`, or an error that says how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'{user} needs {package}, which is in the extra "{extra}" of pujax. '
            f"Install it with: pip install {package} ({error})"
        ) from None
