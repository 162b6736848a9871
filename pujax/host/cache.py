"""The disk cache of compiled programs."""

import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache


def cache_compilations(folder: str | os.PathLike[str] | None = None) -> Path | None:
    """Keep compiled programs on disk, so that a later process loads them instead of compiling again.

    By default they go to JAX's own cache folder if one is set, else to `PUJAX_CACHE_DIR` or the user's cache
    folder, which the command line shares. The result is that folder, or `None` if `PUJAX_CACHE_DIR` is empty.
    Whoever can write to the folder chooses the code that runs, so keep it private.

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
    # JAX decides at its first compilation whether there is a cache, and where.
    compilation_cache.reset_cache()
    return Path(folder)
