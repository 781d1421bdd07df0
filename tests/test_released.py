"""Every released name, argument, default and flag still exists.

`released/` has a file for each release, with what it added or widened. Never change an old one.
"""

import argparse
import inspect
import json
import pkgutil
from pathlib import Path

import pytest

from emjax.cli.parser import make_parser

RELEASES = {
    path.stem: json.loads(path.read_text())
    for path in sorted((Path(__file__).parent / "released").glob("*.json"))
}
NAMES = [(release, name) for release, added in RELEASES.items() for name in added["names"]]


def find(name):
    """A dataclass field without a default is no attribute of its class, so look for that too."""
    owner, member = name.rsplit(".", 1)
    owner = pkgutil.resolve_name(owner)
    return None if member in getattr(owner, "__dataclass_fields__", ()) else getattr(owner, member)


def arguments_of(function):
    """For each argument: its name, its kind, and its default if that is a plain value."""

    def default(value):
        is_plain = value is None or type(value) in (str, int, float, bool, tuple, range)
        return "required" if value is inspect.Parameter.empty else repr(value) if is_plain else ""

    arguments = inspect.signature(function).parameters.values()
    return [[a.name, a.kind.name, default(a.default)] for a in arguments if a.name != "self"]


def flags():
    commands = next(a for a in make_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{command} {flag}": repr(action.default)
        for command, parser in commands.choices.items()
        for action in parser._actions
        for flag in action.option_strings
    }


@pytest.mark.parametrize(("release", "name"), NAMES)
def test_a_released_name_takes_its_released_arguments(release, name):
    found, released = find(name), RELEASES[release]["names"][name]
    if released is None:
        return
    now = arguments_of(found)
    positional = [argument for argument in released if "POSITIONAL" in argument[1]]
    assert now[: len(positional)] == positional
    assert [argument for argument in released if argument not in now] == []
    assert [a for a in now if a not in released and a[2] == "required" and "VAR" not in a[1]] == []


@pytest.mark.parametrize("release", RELEASES)
def test_the_released_flags_keep_their_defaults(release):
    assert RELEASES[release]["flags"].items() <= flags().items()
