"""deploy/client, built from a git URL and installed where there is nothing else.

No index is asked: the dependencies that it declares are copied from this environment.
"""

import shutil
import subprocess
import sys
import tomllib
import venv
from importlib.metadata import distribution
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from tests.support.programs import needs
from tests.support.server import clean_environment, unique

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "deploy/client/pyproject.toml").read_text())["project"]
PIP = [sys.executable, "-m", "pip"]

pytestmark = needs("git")


def call(*command, check=True, **variables):
    env = clean_environment() | {"PYTHONPATH": ""} | variables
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=120)
    assert not (check and done.returncode), done.stderr
    return done


def needed(requirements):
    for requirement in map(Requirement, requirements):
        if not requirement.marker or requirement.marker.evaluate({"extra": ""}):
            yield requirement.name
            yield from needed(distribution(requirement.name).requires or ())


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    folder = tmp_path_factory.mktemp("repository")
    for name in ("src", "deploy/client"):
        shutil.copytree(ROOT / name, folder / name)
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    git = ["git", "-C", folder, "-c", "user.name=test", "-c", "user.email=test@example.com"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "all"]):
        call(*git, *step)
    return folder


@pytest.fixture(scope="module")
def installed(repository, tmp_path_factory):
    wheels, home = tmp_path_factory.mktemp("wheels"), tmp_path_factory.mktemp("environment")
    url = f"git+{repository.as_uri()}#subdirectory=deploy/client"
    call(*PIP, "wheel", "--no-index", "--no-deps", "--no-build-isolation", "-w", wheels, url)
    venv.create(home, symlinks=True)
    [packages] = home.glob("lib/*/site-packages")
    for name in set(needed(PROJECT["dependencies"])):
        for file in distribution(name).files:
            if file.parts[0] != ".." and file.suffix != ".pyc":
                (packages / file).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(file.locate(), packages / file)
    call(*PIP, "--python", home / "bin/python", "install", "--no-index", *wheels.iterdir())
    call(home / "bin/python", "-m", "compileall", "-q", packages)
    return home


def test_it_takes_under_40_mb_with_its_bytecode(installed):
    assert sum(path.lstat().st_blocks * 512 for path in installed.glob("lib/**/*")) < 40e6


def test_every_module_of_the_client_is_there_and_imports(installed):
    files = (path.relative_to(ROOT / "src") for path in ROOT.glob("src/client/**/*.py"))
    modules = [".".join(("botplane", *file.with_suffix("").parts)) for file in files]
    assert "botplane.client.cli.run" in modules
    call(installed / "bin/python", "-W", "error", "-c", f"import {', '.join(modules)}")
    assert "--config" in call(installed / "bin/botplane", "connect", "freqtrade", "-h").stdout


def test_it_has_the_version_of_the_server(installed):
    version = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]
    assert call(installed / "bin/botplane", "--version").stdout == f"botplane-client {version}\n"


def test_bots_run_from_it(installed, server):
    wrapped, over_nats = unique(), unique()
    code = f"from botplane.client import Bot\nwith Bot('{over_nats}', over='nats'): exit('broke')"
    done = call(
        *(installed / "bin/botplane", "run", "--id", wrapped, installed / "bin/python", "-c", code),
        check=False,
        BOTPLANE_URL=server.url,
        BOTPLANE_INGEST_TOKEN=server.secrets["BOTPLANE_INGEST_TOKEN"],
        BOT_NATS_URL=server.nats_url(),
    )
    assert (done.returncode, done.stderr) == (1, "broke\n")
    assert server.bot(wrapped)["message"] == "broke\nThe program exited with status 1"
    assert server.bot(over_nats)["message"].endswith("SystemExit: broke")


def test_a_command_of_the_server_says_what_to_install(installed):
    done = call(installed / "bin/botplane", "up", "--demo", check=False)
    assert done.returncode == 1
    assert "pip install" in done.stderr
