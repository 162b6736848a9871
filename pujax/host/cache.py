"""The disk cache of compiled programs."""

import contextlib
import importlib
import os
import time
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

# JAX compresses with the first of these that is installed.
_CODECS = ("compression.zstd", "zstandard", "zlib")


def cache_compilations(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled programs on disk, so that a later process loads them instead of compiling again.

    By default they go to JAX's own cache folder if one is set, else to `PUJAX_CACHE_DIR` or the user's cache
    folder, which the command line shares. The result is that folder, or `None` if `PUJAX_CACHE_DIR` is empty.
    Whoever can write to the folder chooses the code that runs, so keep it private. A damaged file in it
    is compiled again.

    >>> folder = cache_compilations("compiled")
    """
    current = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if folder is None:
        folder = current or os.environ.get("PUJAX_CACHE_DIR")
        if folder is None:
            import platformdirs

            folder = platformdirs.user_cache_dir("pujax", appauthor=False)
        if not folder:
            return None
    elif not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
        raise ValueError(f"folder must be the path of a folder, or None for the default, but is {folder!r}.")
    if os.fspath(folder) != current:
        folder = Path(folder).expanduser().absolute()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not os.access(folder, os.W_OK):
            raise PermissionError(f"The folder {folder} cannot be written to. Choose another one.")
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    with contextlib.suppress(OSError):
        _remove_damaged(Path(folder))
    # JAX decides at its first compilation whether there is a cache, and where.
    compilation_cache.reset_cache()
    return Path(folder)


def _remove_damaged(folder: Path) -> None:
    """JAX never writes over a file, even one that it cannot read. Each is checked once after it changes."""
    stamp, now, checked = folder / ".checked", time.time(), 0.0
    with contextlib.suppress(OSError, ValueError):
        checked = float(stamp.read_text())
    # The folder may hold other files too. Those of JAX end in a hash.
    for path in folder.glob(f"*-{'[0-9a-f]' * 64}-cache"):
        # Some file systems round their times to two seconds.
        if path.is_file() and path.stat().st_ctime > checked - 2 and not _is_whole(path.read_bytes()):
            path.unlink(missing_ok=True)
    stamp.write_text(str(now))


def _is_whole(data: bytes) -> bool:
    for name in _CODECS:
        # A codec may be missing, and each has an error of its own.
        with contextlib.suppress(Exception):
            return bool(importlib.import_module(name).decompress(data))
    return False
