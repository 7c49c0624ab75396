"""A program written against a release keeps working. Later releases may add, but not remove or reorder."""

import json
from pathlib import Path

import pytest

from tests.promises import questions

pytestmark = pytest.mark.filterwarnings("ignore::xqcvx.exceptions.XqcvxWarning")
RELEASES = [json.loads(path.read_text()) for path in sorted((Path(__file__).parents[1] / "data").glob("interface_*"))]


def breaks(old, new):
    """The ways in which a call written for the old signature could fail or change under the new one."""
    now = {name: (position, kind, default) for position, (name, kind, default) in enumerate(new)}
    for position, (name, kind, default) in enumerate(old):
        if name not in now:
            yield f"{name} is gone"
        elif kind == "POSITIONAL_OR_KEYWORD" and now[name][:2] != (position, kind):
            yield f"{name} has moved"
        elif default not in (None, now[name][2]) and not str(now[name][2]).startswith(default.removesuffix(")") + ", "):
            yield f"{name} has another default"  # one that is a record may gain fields
    for name, kind, default in new:
        if default is None and not kind.startswith("VAR") and [name, kind, None] not in old:
            yield f"{name} is now required"


def test_python_keeps_its_names_arguments_and_columns():
    today = questions.interface()
    assert len(RELEASES) == 2
    for release in RELEASES:
        for owner, members in release["members"].items():
            assert set(members) <= set(today["members"][owner]), owner
            for name, signature in members.items():
                now = (signature and today["members"][owner][name]) or []
                assert not list(breaks(signature or [], now)), (owner, name)
        for name, keys in release["keys"].items():
            assert [key for key in today["keys"][name] if key in keys] == keys, name


@pytest.mark.slow
def test_the_command_line_keeps_its_flags_keys_and_columns(tmp_path, small_figures):
    today = questions.command_line(tmp_path)
    for release in RELEASES:
        for part in ("flags", "json"):
            for name, released in release[part].items():
                assert set(released) <= set(today[part][name]), name
        assert {name: today["columns"].get(name) for name in release["columns"]} == release["columns"]
