"""What could be imported from a release still can, and nothing in the project relies on that."""

import ast
import importlib
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

from botplane._moved import MOVED

ROOT = Path(__file__).parents[2]
RELEASED = {
    module: names
    for path in Path(__file__).parent.glob("*/names.txt")
    for module, *names in map(str.split, path.read_text().splitlines())
}
# Members of classes that are not public, whose work has gone to others. The classes still import.
GONE = {
    *(f"Worker.{member}" for member in ("plane", "start")),
    *(f"Sentinel.{member}" for member in ("roster", "registry", "ssh", "letters")),
    *(f"Sentinel.{member}" for member in ("stale_after", "steady_after")),
}


def has_member(kind, member):
    """Also one that only its instances have."""
    sources = (inspect.getsource(k) for k in kind.__mro__ if k.__module__.startswith("botplane"))
    return hasattr(kind, member) or any(
        f"self.{member}" in source or f"\n    {member}:" in source for source in sources
    )


@pytest.mark.filterwarnings("ignore::cryptography.utils.CryptographyDeprecationWarning")  # asyncssh
def test_every_module_name_and_member_is_still_there():
    missing = []
    for path, names in RELEASED.items():
        module = importlib.import_module(path)
        for name in set(names) - GONE:
            owner, _, member = name.partition(".")
            if not hasattr(module, owner) or (
                member and not has_member(getattr(module, owner), member)
            ):
                missing.append(f"{path}:{name}")
    assert missing == []


@pytest.mark.parametrize(
    "program",
    [
        "from botplane.events.log import Log as a; from botplane.core.log.log import Log as b",
        "import botplane.commands.runner as m, botplane.core.log.runner as n;"
        "a, b = m.Commands, n.RuleRunner",
        "from botplane.commands import incidents; from botplane.rules.incidents.incidents import *;"
        "a, b = incidents.Trouble, Firing",
        "from botplane.events.shelf import *; from botplane.core.log import shared;"
        "a, b = Shelf, shared.SharedValues",
        "import botplane.commands.fleet; from botplane.rules import fleet;"
        "a, b = fleet.__name__ == 'botplane.rules.fleet', True",
        "import botplane.http.plane; a, b = botplane.commands.runner.Commands, "
        "botplane.core.log.runner.RuleRunner",
        "import botplane.events.fleet as fleet, botplane;"
        "a, b = botplane.events.base.Event, fleet.Event",
        "from botplane.events.log import Log; a, b = Log.patiently, Log.retrying",
        "from unittest import mock; from botplane.core.log import snapshots; a = snapshots.take\n"
        "with mock.patch('botplane.events.snapshots.take', 7): assert snapshots.take == 7\n"
        "b = snapshots.take",
        "from botplane.events import reader; from botplane.core.log import reader as new;"
        "reader.IDLE_SECONDS = a = 0.5; b = new.IDLE_SECONDS",
    ],
)
def test_an_old_name_is_the_new_thing_itself(program):
    subprocess.run([sys.executable, "-W", "error", "-c", f"{program}; assert a is b"], check=True)


def test_each_old_name_leads_where_the_table_says():
    """A new import in a module that has stayed could take the place of one."""
    for old, moved in MOVED.items():
        for name in filter(str.isidentifier, moved):
            home, _, new = moved[name].rpartition(":")
            home = importlib.import_module(f"botplane.{home or moved.get('*', old)}")
            assert getattr(importlib.import_module(f"botplane.{old}"), name) is getattr(home, new)


def test_a_name_that_never_was_is_still_an_error():
    with pytest.raises(ImportError, match="Nothing"):
        exec("from botplane.events.log import Nothing")
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("botplane.commands.nothing")


def test_tests_benchmarks_and_examples_use_no_old_name():
    """mypy sees to it for the source."""
    old = []
    for folder in ("tests", "benchmarks", "examples"):
        for path in (ROOT / folder).rglob("*.py"):
            if path.parent.parent.name == "releases" or path.parents[2].name == "releases":
                continue
            for node in ast.walk(ast.parse(path.read_text())):
                if isinstance(node, ast.ImportFrom) and node.module and not node.level:
                    module = node.module.removeprefix("botplane.")
                    old += [(path, a.name) for a in node.names if is_old(module, a.name)]
    assert old == []


def is_old(module, name):
    source = ROOT.joinpath("src", *module.split("."), name)
    if source.is_dir() or source.with_suffix(".py").exists():
        return False
    return f"{module}.{name}" in MOVED or bool({"*", name} & MOVED.get(module, {}).keys())
