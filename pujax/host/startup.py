"""What keeps imports and first calls short."""

import contextlib
import gc
import sys
from collections.abc import Iterator
from typing import Any

import lazy_loader


@contextlib.contextmanager
def paused_collector() -> Iterator[None]:
    """Imports and tracing make many objects that all stay, and the collector would walk them many times."""
    was_running = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_running:
            gc.enable()


def lazy_names(package: str, path: str) -> tuple[Any, Any, list[str]]:
    """`__getattr__`, `__dir__` and `__all__` for a package whose stub's names are imported on first use."""
    load, listing, names = lazy_loader.attach_stub(package, path)

    def attribute(name: str) -> Any:
        with paused_collector():
            value = load(name)
        setattr(sys.modules[package], name, value)
        return value

    return attribute, listing, names
