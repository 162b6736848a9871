"""Programs and files from each release keep working. `tests/storage` checks the saved files' densities."""

import importlib
import json

import pytest

import pujax as pj
from tests.release import surface

every_release = pytest.mark.parametrize(
    "release",
    [
        pytest.param(json.loads(path.read_text()), id=path.stem)
        for path in sorted(surface.FOLDER.glob("*.json"))
    ],
)


def accepts_old_calls(new, old):
    """The old arguments keep their places, names and defaults, and every new one is optional."""
    by_name = {name: (kind, default) for name, kind, default in new}
    positional = [[name for name, kind, _ in each if kind == "POSITIONAL_OR_KEYWORD"] for each in (new, old)]
    kept = all(
        name in by_name and (default is None or by_name[name][1] == default) for name, _, default in old
    )
    added = [one for one in new if one[0] not in {name for name, _, _ in old}]
    optional = all(default is not None or kind.startswith("VAR_") for _, kind, default in added)
    return kept and optional and positional[0][: len(positional[1])] == positional[1]


def test_a_changed_call_is_noticed():
    a, b = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert accepts_old_calls([a, b, ["c", "KEYWORD_ONLY", "0"]], [a, b])
    for changed in ([b, a], [a], [a, ["b", b[1], "2"]], [a, b, ["c", "KEYWORD_ONLY", None]]):
        assert not accepts_old_calls(changed, [a, b])


@every_release
def test_names_import_and_take_their_old_arguments(release):
    now = surface.names()
    for path, old in release["names"].items():
        module, _, name = path.rpartition(".")
        assert hasattr(importlib.import_module(module), name), path
        new = now[path]
        assert set(old.get("bases", [])) <= set(new.get("bases", [])), path
        assert old.get("values", {}).items() <= new.get("values", {}).items(), path
        assert "arguments" not in old or accepts_old_calls(new["arguments"], old["arguments"]), path
        for member, arguments in old.get("members", {}).items():
            assert member in new["members"], (path, member)
            assert arguments is None or accepts_old_calls(new["members"][member], arguments), (path, member)


@every_release
def test_flags_keep_their_meaning(release):
    now = surface.flags()
    for flag, old in release["flags"].items():
        assert set(old["choices"]) <= set(now[flag]["choices"]), flag
        assert now[flag] | {"choices": old["choices"]} == old, flag
    assert [flag for flag in now.keys() - release["flags"].keys() if now[flag]["required"]] == []


@every_release
def test_saved_files_are_untouched_and_open_whole(release, tmp_path):
    assert release["saved_files"].items() <= surface.saved_files().items()
    for name in release["saved_files"]:
        pj.save(pj.load(surface.SAVED / name), tmp_path / "again.json")
        again, original = (
            json.loads(path.read_text()) for path in (tmp_path / "again.json", surface.SAVED / name)
        )
        assert again["model"] == original["model"], name
