"""The classes that saved files may name. Loading looks a class up here, and never imports one."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, overload
from weakref import WeakKeyDictionary

from pujax.core.model import Model, is_built_in

Kind = TypeVar("Kind", bound=type)

KINDS: dict[str, type[Model]] = {}
NAMES: WeakKeyDictionary[type, str] = WeakKeyDictionary()


@overload
def register(kind: Kind, /) -> Kind: ...
@overload
def register(*, name: str) -> Callable[[Kind], Kind]: ...
def register(kind: Any = None, /, *, name: str | None = None) -> Any:
    """A class decorator, after which `save` and `load` know your copula, partition or margin.

    Files hold the class's module and its `name`, by default its own, so they never clash with a built-in
    model. Each argument of its constructor must be readable as an attribute of the same name.

    >>> @register
    ... class Product(Copula):
    ...     dim = 2
    ...     def point_cdf(self, u):
    ...         return u.prod()
    """
    if kind is None:
        return partial(register, name=name)
    if not (isinstance(kind, type) and issubclass(kind, Model)):
        raise ValueError(f"register takes a class of copula, partition or margin, but got {kind!r}.")
    NAMES[kind] = ("" if is_built_in(kind) else f"{kind.__module__}:") + (name or kind.__name__)
    KINDS[NAMES[kind]] = kind
    return kind


def find_kind(name: str) -> type[Model] | None:
    """The class of this name. A user's class may have moved to another module, if no other has its name."""
    _, is_users, own = name.partition(":")
    moved = [kind for known, kind in KINDS.items() if is_users and known.endswith(f":{own}")]
    return KINDS.get(name) or (moved[0] if len(moved) == 1 else None)
