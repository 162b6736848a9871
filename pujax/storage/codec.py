"""Between models and plain JSON values. Only the constructors in `KINDS` are ever called."""

import reprlib
from typing import Any

import numpy as np

from pujax.core.model import Model, UnsupportedError
from pujax.storage.kinds import KINDS, UNSAVABLE, Holds

MAX_DEPTH = 32
_LARGEST = {Holds.DIMENSION: 100_000, Holds.DEGREES: 2**31 - 1}
_NAMES = {kind.model: name for name, kind in KINDS.items()}


def encode(model: Model) -> dict[str, Any]:
    """The model's kind and its constructor's arguments."""
    if (name := _NAMES.get(type(model))) is None:
        reason = next(
            (reason for kind, reason in UNSAVABLE.items() if isinstance(model, kind)),
            "the format holds only pujax's own models, since loading runs no code. Pickle it instead.",
        )
        raise UnsupportedError(f"A {type(model).__name__} cannot be saved: {reason}")
    # All arguments are written, so that one which `KINDS` lacks is refused by `decode` and not lost.
    arguments = dict.fromkeys(KINDS[name].arguments) | model._arguments()
    return {"kind": name} | {key: _plain(value) for key, value in arguments.items() if value is not None}


def _plain(value: Any) -> Any:
    if isinstance(value, Model):
        return encode(value)
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    return value if isinstance(value, str | int) else np.asarray(value).tolist()


def decode(description: Any, where: str = "model", depth: int = 0) -> Model:
    """Check a description, and build its model. `where` is its path in the file, for errors."""
    if depth > MAX_DEPTH:
        raise ValueError(f"its models are nested too deeply; the limit is {MAX_DEPTH} levels.")
    if not isinstance(description, dict) or not isinstance(name := description.get("kind"), str):
        raise ValueError(f'{where} must be an object with a "kind", but is {reprlib.repr(description)}.')
    if name not in KINDS:
        raise ValueError(f"{where} has the unknown kind {reprlib.repr(name)}. A newer pujax may know it.")
    kind = KINDS[name]
    if unknown := description.keys() - kind.arguments.keys() - {"kind"}:
        raise ValueError(
            f"{where} has the argument {reprlib.repr(min(unknown))}, which {name} does not take. "
            "A newer pujax may know it."
        )
    arguments = {}
    for key, holds in kind.arguments.items():
        if description.get(key) is not None:
            arguments[key] = _checked(description[key], holds, f"{where}.{key}", depth)
        elif key not in kind.optional:
            raise ValueError(f"{where} lacks the argument {key!r} of {name}.")
    try:
        return kind.model(**arguments)
    except (ValueError, TypeError, IndexError) as error:
        raise ValueError(f"{where} is not a valid {name}. {error}") from None


def _checked(value: Any, holds: Holds, where: str, depth: int) -> Any:
    match holds, value:
        case Holds.MODELS | Holds.MODEL_OR_MODELS, list():
            return [decode(item, f"{where}[{index}]", depth + 1) for index, item in enumerate(value)]
        case Holds.MODEL | Holds.MODEL_OR_MODELS, _:
            return decode(value, where, depth + 1)
        case Holds.NUMBERS, _ if (numbers := _numbers(value)) is not None:
            return numbers
        case Holds.ARRAYS, list():
            return [_checked(item, Holds.NUMBERS, f"{where}[{k}]", depth) for k, item in enumerate(value)]
        case Holds.DEGREES, list() if set(map(type, value)) == {int}:
            return [_checked(item, holds, f"{where}[{k}]", depth) for k, item in enumerate(value)]
        case Holds.DIMENSION | Holds.DEGREES, int():
            if value > _LARGEST[holds]:
                raise ValueError(f"{where} is {reprlib.repr(value)}, above the limit of {_LARGEST[holds]:,}.")
            return value
        case Holds.FLAG, bool():
            return value
        case Holds.FLAGS, list() if set(map(type, value)) == {bool}:
            return value
        case Holds.NAMES, list() if set(map(type, value)) == {str}:
            return value
    raise ValueError(f"{where} must be {holds.value}, but is {reprlib.repr(value)}.")


def _numbers(value: Any) -> np.ndarray | None:
    try:
        entries = np.array(value, object)
        if not set(map(type, entries.ravel())) <= {int, float}:
            return None
        numbers = entries.astype(np.float64)
    except (ValueError, OverflowError):
        return None
    return numbers if numbers.size and np.isfinite(numbers).all() else None
