"""The file around a saved model: its format name, its version and its JSON."""

import json
import os
from typing import Any, NoReturn

from pujax.core.model import Model, is_traced
from pujax.storage.atomic import replacing
from pujax.storage.codec import decode, encode

FORMAT = "pujax"
VERSION = 1
MAX_BYTES = 1_000_000_000


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write a copula, partition, margin, `Joint` or `Compound` as JSON, with every digit, atomically.

    >>> save(PUCopula(Gamma(10.0), Comonotone(2)), "model.json")
    """
    if not isinstance(model, Model):
        holds_model = isinstance(getattr(model, "copula", None), Model)
        remedy = "Save its .copula, or pickle the whole result." if holds_model else "Call save(model, path)."
        raise ValueError(
            f"model must be a copula, partition, margin or Joint, but is a {type(model).__name__}. {remedy}"
        )
    if is_traced(model):
        raise ValueError("A traced model has no values to save. Call save outside jit, vmap and grad.")
    description = encode(model)
    try:
        decode(description)
    except ValueError as error:
        raise ValueError(
            f"This model cannot be saved, since it would not load again: {error} "
            "Of a batch from jax.vmap, save one member at a time."
        ) from None
    data = (_layout({"format": FORMAT, "version": VERSION, "model": description}) + "\n").encode()
    if len(data) > MAX_BYTES:
        raise ValueError(f"This model needs more than the limit of {MAX_BYTES:,} bytes as JSON. Pickle it.")
    with replacing(path) as file:
        file.write(data)


def load(path: str | os.PathLike[str]) -> Any:
    """The model that `save` wrote, in the working precision. Loading runs no code from the file.

    A file that is damaged, foreign or from a newer version raises `ValueError`.

    >>> save(Clayton(2.0), "model.json")
    >>> load("model.json").theta  # 2
    """
    with open(os.path.expanduser(path), "rb") as file:
        data = None if os.fstat(file.fileno()).st_size > MAX_BYTES else file.read(MAX_BYTES + 1)
    try:
        if data is None or len(data) > MAX_BYTES:
            raise ValueError(f"it is larger than the limit of {MAX_BYTES:,} bytes.")
        return decode(_unwrap(_parse(data)))
    except ValueError as error:
        raise ValueError(f"Cannot load {os.fspath(path)}: {error}") from None


def _layout(value: Any, indent: str = "") -> str:
    """JSON with one line for each argument and each row of an array, which reads and diffs well."""
    inner = indent + "  "
    if isinstance(value, dict) and any(isinstance(item, dict | list) for item in value.values()):
        lines = (f"{inner}{json.dumps(key)}: {_layout(item, inner)}" for key, item in value.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict | list):
        return "[\n" + ",\n".join(inner + _layout(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)


def _parse(data: bytes) -> Any:
    try:
        return json.loads(data, object_pairs_hook=_without_repeats, parse_constant=_refuse_constant)
    except RecursionError:
        raise ValueError("it is nested too deeply to be a saved model.") from None
    except (json.JSONDecodeError, UnicodeError) as error:
        if not data.strip() or data.lstrip().startswith(b"{"):
            raise ValueError(f"its JSON is truncated or damaged ({error}). Save or copy it again.") from None
        raise ValueError("it is not JSON, so it is not a model that pujax saved.") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(unique := dict(pairs)) < len(pairs):
        raise ValueError("one of its JSON objects has the same key twice.")
    return unique


def _refuse_constant(name: str) -> NoReturn:
    raise ValueError(f"it holds {name}, and a saved model has finite numbers only.")


def _unwrap(document: Any) -> Any:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'it is not a model that pujax saved, which would have "format": "{FORMAT}".')
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise ValueError("its format version is missing, or is not a positive whole number.")
    if version > VERSION:
        raise ValueError(
            f"it has format version {version}, which is newer than version {VERSION} that this pujax reads. "
            "Upgrade pujax."
        )
    return document.get("model")
