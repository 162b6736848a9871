"""A user's pytree of parameters, such as a dict or a network, as a tuple of models that `fit` can move."""

from collections.abc import Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from fitting.core.parameters import Fixed, Parameters, domains, matches, replace
from pujax import parameter
from pujax.core.model import Model, Path, is_traced

# Beyond this many numbers, parameters are taken for a network's.
_MOST_COEFFICIENTS = 200


class Coefficient(Model):
    value: Array = parameter()


def _is_model(leaf: Any) -> bool:
    return isinstance(leaf, Model)


def _is_fitted(leaf: Any, is_in_module: bool) -> bool:
    """In an Equinox module, plain numbers are settings."""
    if _is_model(leaf) or eqx.is_inexact_array(leaf):
        return True
    is_number = isinstance(leaf, int | float | np.number | np.ndarray | Array)
    return is_number and not is_in_module and getattr(leaf, "dtype", np.dtype(type(leaf))).kind in "iuf"


def _modules(tree: Any, kind: type) -> list[Any]:
    return [
        one for one in jax.tree.leaves(tree, lambda node: isinstance(node, kind)) if isinstance(one, kind)
    ]


class Layout:
    """Where each model of the tuple belongs in the user's pytree."""

    def __init__(self, structure: Any, rest: list[Any], labels: dict[int, str], is_network: bool) -> None:
        self.structure, self.rest, self.labels, self.is_network = structure, rest, labels, is_network

    def join(self, parts: Iterable[Model], keep_rest: bool = True) -> Any:
        given = {
            k: one.value if isinstance(one, Coefficient) else one
            for k, one in zip(self.labels, parts, strict=True)
        }
        return self.structure.unflatten(
            given.get(k, leaf if keep_rest else None) for k, leaf in enumerate(self.rest)
        )

    def names(self, parts: tuple[Model, ...]) -> dict[Path, str]:
        """The dotted path in the user's pytree of each parameter."""
        labels, found = list(self.labels.values()), {}
        for path in domains(parts):
            inner = () if isinstance(parts[int(path[0])], Coefficient) else path[1:]
            found[path] = ".".join(map(str, (labels[int(path[0])], *inner))).strip(".") or "params"
        return found

    def held(self, parts: tuple[Model, ...], fixed: Fixed) -> Fixed:
        """`fixed`, with the tuple's paths in place of the user's names."""
        known, found = self.names(parts), dict[Path, Any]()
        for name in [fixed] if isinstance(fixed, str) else fixed or ():
            paths = [path for path, label in known.items() if matches(name, tuple(label.split(".")))]
            if not paths:
                raise ValueError(
                    f"fixed names {name!r}, which is not in params. They are: {', '.join(known.values())}."
                )
            found |= dict.fromkeys(paths, fixed[name] if isinstance(fixed, Mapping) else None)  # type: ignore[index]
        return found if isinstance(fixed, Mapping) else list(found)

    def shaped_like(self, parts: tuple[Model, ...], values: Mapping[Path, Array]) -> Any:
        """The user's pytree with `values`, 0 for the other numbers, and `None` for what is no number."""
        return self.join(replace(jax.tree.map(lambda leaf: 0 * leaf, parts), values), keep_rest=False)


def shifts(parameters: Parameters, free: Any) -> Any:
    """The moves (count, size) that add one number along an axis of an array, which a softmax ignores."""
    found = [np.zeros((0, parameters.size))]
    for (path, span), shape in zip(parameters.spans().items(), parameters.shapes, strict=True):
        units = np.eye(parameters.size)[span].reshape(*shape, -1)
        axes = [axis for axis, size in enumerate(shape) if size > 1 and path[1:] == ("value",)]
        found += [units.sum(axis).reshape(-1, parameters.size) for axis in axes]
    # A coefficient is the sinh of its coordinate.
    return np.vstack(found) / (jnp if is_traced(free) else np).cosh(free)


def split(params: Any) -> tuple[tuple[Model, ...], Layout]:
    """Each array becomes a `Coefficient`; a partition or copula keeps the ranges of its parameters."""
    leaves, structure = jax.tree.flatten_with_path(params, _is_model)
    inside = jax.tree.map(
        lambda node: jax.tree.map(lambda _: isinstance(node, eqx.Module), node, is_leaf=_is_model),
        params,
        is_leaf=lambda node: isinstance(node, eqx.Module),
    )
    parts, labels, rest = [], {}, []
    for k, ((path, leaf), is_in_module) in enumerate(zip(leaves, jax.tree.leaves(inside), strict=True)):
        rest.append(None if (is_fitted := _is_fitted(leaf, is_in_module)) else leaf)
        if is_fitted:
            labels[k] = jax.tree_util.keystr(path, simple=True, separator=".")
            try:
                parts.append(leaf if _is_model(leaf) else Coefficient(leaf))
            except ValueError:
                raise ValueError(
                    f"params must hold finite numbers, but {labels[k] or 'it'} does not."
                ) from None
    if not parts:
        raise ValueError(f"params must hold numbers to fit, as in {{'a': 0.0, 'b': 0.0}}, but is {params!r}.")
    size = sum(map(np.size, jax.tree.leaves(parts)))
    is_network = size > _MOST_COEFFICIENTS or len(_modules(params, eqx.nn.Linear)) > 1
    return tuple(parts), Layout(structure, rest, labels, is_network)
