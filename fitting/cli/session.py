"""What every command shares: float64, the compilation cache, notices, and errors without tracebacks."""

import contextlib
import errno
import gc
import json
import logging
import math
import shlex
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import click
import jax
import numpy as np

from pujax import cache_compilations
from pujax.core.display import printable


class Program(click.Group):
    """Bad input ends in one message on standard error and a non-zero exit status."""

    def __init__(self, name: str, **settings: Any) -> None:
        super().__init__(name, context_settings={"help_option_names": ["-h", "--help"]}, **settings)
        click.version_option(package_name="pujax", prog_name="pujax")(self)

    def __call__(self, *arguments: Any, **settings: Any) -> Any:
        # The collector would walk all that the imports made again and again, and once more at exit.
        gc.freeze()
        try:
            return super().__call__(*arguments, **settings)
        finally:
            gc.freeze()

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["arguments"] = list(args)
        return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        jax.config.update("jax_enable_x64", True)
        # JAX's own cache keeps its own settings. Without a folder to write to, each run compiles afresh.
        if not jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
            with contextlib.suppress(OSError):
                cache_compilations()
        if reconfigure := getattr(sys.stdout, "reconfigure", None):
            # A legacy console has no ρ, and perhaps not the letters of a column's name.
            reconfigure(errors="replace")
        try:
            with _messages_on_stderr():
                return super().invoke(ctx)
        except OSError as error:
            if error.errno == errno.EPIPE:
                raise  # click ends quietly when the reader of a pipe has had enough.
            place = f"{printable(str(error.filename))}: " if error.filename else ""
            raise click.ClickException(f"{place}{error.strerror or error}.") from None
        except (ValueError, ImportError) as error:
            raise click.ClickException(str(error)) from None
        except (MemoryError, jax.errors.JaxRuntimeError) as error:
            if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
                raise
            raise click.ClickException(
                "Out of memory. Use fewer columns, rows or a smaller --size."
            ) from None


def said(kind: str) -> list[str]:
    """The "warnings" or the "notices" of this run so far."""
    return click.get_current_context().meta.setdefault(kind, [])


def hold_warnings(hold: bool = True) -> None:
    """Keep warnings off a terminal on which a report is about to show them."""
    click.get_current_context().meta["held"] = hold and sys.stdout.isatty() and sys.stderr.isatty()


def command_line() -> str:
    """The command of this run, as a shell takes it."""
    return shlex.join(["pujax", *click.get_current_context().meta["arguments"]])


class _Notices(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        said("notices").append(record.getMessage())
        click.echo(f"Note: {record.getMessage()}", err=True)


@contextlib.contextmanager
def _messages_on_stderr() -> Iterator[None]:
    """Notices and warnings as plain lines, each warning said once."""
    given = said("warnings")

    def show(message: Warning | str, *_: Any) -> None:
        if str(message) not in given:
            given.append(str(message))
            if not click.get_current_context().meta.get("held"):
                click.echo(f"Warning: {message}", err=True)

    handler, logger = _Notices(), logging.getLogger("fitting")
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.filterwarnings("ignore", ".*persistent compilation cache")
            warnings.showwarning = show  # type: ignore[assignment]
            yield
    finally:
        logger.removeHandler(handler)


def print_json(fields: dict[str, Any]) -> None:
    """One object of strict JSON, with the warnings so far. A number that is not finite is null."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {str(key): plain(item) for key, item in value.items()}
        if isinstance(value, tuple | list):
            return [plain(item) for item in value]
        if isinstance(value, jax.Array | np.ndarray | np.generic):
            return plain(np.asarray(value).tolist())
        return None if isinstance(value, float) and not math.isfinite(value) else value

    click.echo(json.dumps(plain(fields | {"warnings": said("warnings")}), allow_nan=False, default=str))
