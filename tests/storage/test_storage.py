import copy
import inspect
import json
import os
import pickle
import random

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import pujax as pj
from fitting import FitResult
from pujax.core.model import Model
from pujax.core.registry import KINDS as REGISTERED
from tests.storage.examples import DATA, EXAMPLES, FOLDER, measure, recorded

KINDS = {name: kind for name, kind in REGISTERED.items() if ":" not in name}
NOT_SAVED = {
    pj.Canonical,
    pj.margins.SciPy,
    pj.Copula,
    pj.margins.Margin,
    pj.Partition,
    *pj.Partition.__subclasses__(),
} - {pj.Reflected}
QUICK_TO_COMPILE = {"Joint", "MixingMatrix", "Mixture", "PUCopula", "Gaussian", "margins.EmpiricalPareto"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.json"


def document(model, version=1):
    return json.dumps({"format": "pujax", "version": version, "model": model})


def test_every_public_model_has_a_kind_an_example_and_a_stored_file():
    public = {getattr(module, name) for module in (pj, pj.margins) for name in module.__all__}
    classes = {x for x in public if inspect.isclass(x) and issubclass(x, Model) and not inspect.isabstract(x)}
    assert classes - NOT_SAVED <= set(KINDS.values())
    assert {f"canonical.{name}" for name in pj.canonical.__all__ if name.islower()} <= set(KINDS)
    assert set(KINDS) == set(EXAMPLES) == set(recorded()) == {file.stem for file in FOLDER.iterdir()}
    for name, model in EXAMPLES.items():
        assert type(model) is KINDS[name]


def test_the_manual_lists_every_kind_with_its_arguments():
    rows = (FOLDER.parents[2] / "docs" / "saved-models.md").read_text("utf-8").splitlines()
    for name, kind in KINDS.items():
        listed = [row.split("|")[2] for row in rows if row[:1] == "|" and f"`{name}`" in row.split("|")[1]]
        assert all(f"`{argument}`" in listed[-1] for argument in inspect.signature(kind).parameters)


@pytest.mark.parametrize("name", EXAMPLES)
def test_models_come_back_bit_for_bit(name, path):
    model = EXAMPLES[name]
    pj.save(model, path)
    assert eqx.tree_equal(pj.load(path), model)
    assert eqx.tree_equal(pj.load(FOLDER / f"{name}.json"), model)
    assert eqx.tree_equal(pickle.loads(pickle.dumps(model)), model)


@pytest.mark.parametrize(
    "name",
    [name if name in QUICK_TO_COMPILE else pytest.param(name, marks=pytest.mark.slow) for name in KINDS],
)
def test_version_1_files_keep_their_density(name):
    assert measure(pj.load(FOLDER / f"{name}.json")) == pytest.approx(recorded()[name], rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("name", [name for name, x in EXAMPLES.items() if isinstance(x, pj.Copula)])
def test_swapped_axes_are_kept(name, path):
    swapped = EXAMPLES[name].marginal((1, 0))
    pj.save(swapped, path)
    assert eqx.tree_equal(pj.load(path), swapped)


@pytest.mark.parametrize("x64", [True, False])
def test_same_draws_for_the_same_key(path, x64):
    with jax.enable_x64(x64):
        joint = pj.Joint(pj.Patchwork(DATA), pj.margins.Pareto(np.e), columns=["a", "b"])
        pj.save(joint, str(path))
        loaded, key = pj.load(str(path)), jax.random.key(3)
        assert loaded.columns == ("a", "b")
        np.testing.assert_array_equal(loaded.sample(key, 20), joint.sample(key, 20))


class OwnCopula(pj.Independence):
    pass


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: object.__new__(pj.Canonical), "function of your own"),
        (lambda: pj.Joint(pj.Independence(2), scipy.stats.gamma(2.0)), "SciPy.*pujax.margins"),
        (OwnCopula, "@pujax.register"),
        (lambda: FitResult(pj.Clayton(1.0), 0.0, 5, 1, 0, 0, None), r"Save its \.copula"),
        (lambda: "model.json", r"save\(model, path\)"),
        (lambda: jax.vmap(pj.Clayton)(jnp.ones(3)), "batch"),
        (lambda: jax.tree.map(lambda x: x * np.nan, pj.Clayton(1.0)), "finite"),
    ],
)
def test_what_cannot_be_saved_says_why_and_leaves_the_old_file(build, message, path):
    path.write_text("old")
    with pytest.raises(ValueError, match=message):
        pj.save(build(), path)
    assert path.read_text() == "old"


def test_a_failed_write_leaves_the_old_file_and_no_litter(path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        pj.save(pj.Clayton(1.0), path)
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]


def test_saving_keeps_links_and_permissions(path):
    path.touch(0o600)
    (link := path.with_name("link.json")).symlink_to(path)
    pj.save(pj.Independence(3), link)
    assert link.is_symlink()
    assert pj.load(path).dim == 3
    assert path.stat().st_mode & 0o777 == 0o600
    with pytest.raises(FileNotFoundError, match=r"absent/model\.json"):
        pj.save(pj.Independence(3), path.parent / "absent" / "model.json")


def nested(depth):
    model = {"kind": "LogSeries"}
    for _ in range(depth):
        model = {"kind": "Reflected", "partition": model}
    return model


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "truncated"),
        (document(nested(1))[:-5], "truncated"),
        ("a,b\n1,2\n", "not JSON"),
        (pickle.dumps(pj.Independence(2)), "not JSON"),
        ('{"cells": []}', "not a model that pujax saved"),
        ("[" * 100_000, "nested too deeply"),
        (document(nested(40)), "nested too deeply"),
        (document(nested(1), version=2), "version 2.*Upgrade"),
        (document(nested(1), version=True), "version is missing"),
        (document({"kind": "os.system"}), "unknown kind"),
        (document({"kind": "Gamma"}), "lacks the argument 'a'"),
        (document({"kind": "Gamma", "a": 1, "b": 2}), "argument 'b'"),
        (document({"kind": "Gamma", "a": -1}), "must lie in"),
        *(
            (document({"kind": "Gamma", "a": a}), "finite")
            for a in ["1", True, np.nan, 10**400, [1, [2]], []]
        ),
        (document(nested(0)).replace('"kind"', '"kind": "Gamma", "kind"'), "twice"),
        (document({"kind": "Independence", "dim": 10**12}), "above the limit"),
        (document({"kind": "Independence", "dim": 1e12}), "whole number"),
        (document({"kind": "Bernstein", "target": {"kind": "Countermonotone"}, "m": [2, 10**12]}), "limit"),
        (document({"kind": "Rotated", "copula": nested(0), "flip": [True, True]}), "must be a copula"),
    ],
    ids=lambda value: str(value)[-20:] if isinstance(value, str) else "bytes",
)
def test_bad_files_get_a_clear_error(content, message, path):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(ValueError, match=rf"Cannot load .*model\.json: .*{message}"):
        pj.load(path)


def places(value):
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        yield value, key
        if isinstance(item, dict | list):
            yield from places(item)


def test_mutated_files_give_a_sound_model_or_a_value_error(path):
    rng = random.Random(0)
    documents = [json.loads(file.read_text()) for file in sorted(FOLDER.iterdir())]
    parts = [parent[key] for one in documents for parent, key in places(one["model"])]
    odd = [None, True, "", "Gamma", -1, 0, 3, 1e308, 1e-320, 10**30, [], {}, [[]], [[1, 2], [3]]]
    replacements = [odd, parts, [one["model"] for one in documents]]
    refusals = []
    for _ in range(1000):
        mutant = copy.deepcopy(rng.choice(documents))
        parent, key = rng.choice(list(places(mutant["model"])))
        if rng.random() < 0.1:
            del parent[key]
        else:
            parent[key] = copy.deepcopy(rng.choice(rng.choice(replacements)))
        data = bytearray(json.dumps(mutant).encode())
        if rng.random() < 0.1:
            data[rng.randrange(len(data))] = rng.randrange(256)
        path.write_bytes(data)
        try:
            model = pj.load(path)
        except ValueError as error:
            refusals.append(str(error))
        else:
            assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(model))
            assert repr(model).startswith(type(model).__name__)
    assert 500 < len(refusals) < 970
    assert all(message.startswith("Cannot load") for message in refusals)
