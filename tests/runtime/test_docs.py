"""The docs, run as they are written. The README needs the demo, so test_demo.py runs that."""

import json
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

from botplane.runtime.settings import Settings
from tests.support.desk import Desk
from tests.support.programs import needs
from tests.support.waiting import eventually

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@needs("bash", "curl")
def test_the_signals_page_gets_a_decision_to_a_follower(tmp_path):
    with Desk(tmp_path, BOTPLANE_BASELINE_MODEL="true") as desk:
        exported = json.loads(desk.start().cli("credentials", "--json").stdout)
        how = {"env": desk.environment | exported, "text": True, "stdout": subprocess.PIPE}
        for block in reversed(blocks("docs/signals.md", "sh")):
            assert '"error"' not in subprocess.run(["bash", "-ec", block], check=True, **how).stdout
        follow = [sys.executable, "-c", blocks("docs/signals.md", "python")[0]]
        with subprocess.Popen(follow, **how) as follower:
            lines = [follower.stdout.readline().split()[:2] for _ in range(2)]
            follower.terminate()
    assert sorted(lines) == [["BTC-PERP", "baseline"], ["BTC-PERP", "claude"]]


@needs("bash", "curl")
def test_the_instances_page_runs_an_instance_and_deletes_it(new_server):
    server = new_server().start()
    (server.home / ".venv").symlink_to(sys.prefix)
    script = blocks("README.md", "sh")[1] + blocks("docs/instances.md", "sh")[0]
    subprocess.run(["bash", "-ec", script], env=server.environment, cwd=server.home, check=True)
    assert server.timeline("bot-alpha")[-1] == "instance.removed"


def test_the_example_of_a_projection_and_a_route_works(new_server):
    server = new_server()
    listing = """
from botplane.http import routes as all_routes
from botplane.projections import catalog
from botplane.runtime.cli import main
catalog.PROJECTIONS += (UPGRADES,)
all_routes.MODULES += (routes,)
main()
"""
    server.command = (sys.executable, "-c", blocks("docs/development.md", "python")[1] + listing)
    server.start()
    for version in "123":
        server.beat("b", version=version)
    eventually(lambda: server.get("/api/v1/bots/b/upgrades") == {"count": 2})


def test_every_setting_is_documented():
    page = (ROOT / "docs/configuration.md").read_text()
    assert [n for n in map(Settings.variable, Settings.model_fields) if f"`{n}`" not in page] == []


def test_every_link_leads_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for path, _, anchor in re.findall(r"]\(([^)#:]*)(#([^)]*))?\)", page.read_text()):
            text = (page.parent / (path or page.name)).read_text(errors="replace")
            headings = re.findall(r"^#+ (.*)", text.lower(), re.MULTILINE)
            assert anchor in ("", *(heading.replace(" ", "-") for heading in headings)), page


def test_the_wheel_holds_every_file_of_the_package(tmp_path):
    ignored = shutil.ignore_patterns("__pycache__", "*.egg-info")
    source = shutil.copytree(ROOT / "src", tmp_path / "src", ignore=ignored)
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    files = {f"botplane/{p.relative_to(source)}" for p in source.rglob("*") if p.is_file()}
    build = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if name.startswith("botplane/")} == files
