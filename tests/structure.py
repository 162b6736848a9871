"""The shape of the source, read without importing it. `python tests/structure.py` lists every fault."""

import ast
import graphlib
import itertools
import sys
from collections import defaultdict
from pathlib import Path

PACKAGES = ("pujax", "fitting")
NAMED_TUPLE = {"_replace", "_asdict", "_fields", "_field_defaults", "_make"}


def read(root):
    """Each module's syntax tree, by its path in parts: ("pujax", "core", "__init__")."""
    paths = sorted(path for package in PACKAGES for path in (root / package).rglob("*.py"))
    return {path.relative_to(root).with_suffix("").parts: ast.parse(path.read_text()) for path in paths}


def imports(modules):
    """(importer, imported) for every import of ours, those in functions and under TYPE_CHECKING too."""

    def find(*parts):
        return next((key for key in (parts, (*parts, "__init__")) if key in modules), None)

    for module, tree in modules.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                targets = [find(*alias.name.split(".")) for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                package = module[: -node.level] if node.level else ()
                source = (*package, *(node.module.split(".") if node.module else ()))
                targets = [find(*source, alias.name) or find(*source) for alias in node.names]
            else:
                continue
            yield from ((module, target) for target in targets if target not in (None, module))


def circles(modules):
    """Import circles among the files and folders of any one folder; a circle of files always makes one."""
    graph = defaultdict(dict)
    for importer, imported in imports(modules):
        depth = next(k for k in itertools.count(1) if importer[:k] != imported[:k])
        graph[importer[:depth]][imported[:depth]] = f"{'/'.join(importer)} imports {'/'.join(imported)}"
    found = []
    while True:
        try:
            graphlib.TopologicalSorter(graph).prepare()
        except graphlib.CycleError as error:
            steps = list(itertools.pairwise(reversed(error.args[1])))
            found.append("; ".join(graph[a][b] for a, b in steps))
            del graph[steps[0][0]][steps[0][1]]
        else:
            return found


def upward_imports(modules):
    """Where pujax imports fitting."""
    return ["/".join(a) for a, b in imports(modules) if (a[0], b[0]) == ("pujax", "fitting")]


def trespasses(modules):
    """Where a module imports or touches an underscore name that it does not define."""
    found = []
    for module, tree in modules.items():
        own = set(defined_names(tree)) | NAMED_TUPLE
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom):
                names = [alias.name for alias in node.names] + (node.module or "").split(".")
            elif isinstance(node, ast.Attribute) and not is_own_object(node.value):
                names = {node.attr} - own
            elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr", "setattr"):
                name = getattr(node.args[1], "value", None)
                names = {name} - own if isinstance(name, str) and not is_own_object(node.args[0]) else ()
            else:
                continue
            found += [f"{'/'.join(module)}.py:{node.lineno} {name}" for name in names if is_private(name)]
    return found


def defined_names(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif (
            isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and is_own_object(node.value)
        ):
            yield node.attr


def is_own_object(node):
    return ast.unparse(node) in ("self", "cls", "super()")


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


if __name__ == "__main__":
    source = read(Path.cwd())
    faults = [
        f"{check.__name__}: {f}" for check in (circles, upward_imports, trespasses) for f in check(source)
    ]
    print(*faults, sep="\n")
    sys.exit(bool(faults))
