"""The docs, run as they are written. The README needs the demo, so test_demo.py runs that."""

import json
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

from botplane.runtime.domains import NAMES
from botplane.runtime.settings import Settings
from tests.support.programs import needs
from tests.support.signals import SignalServer

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@needs("bash", "curl")
def test_the_signals_page_gets_a_decision_to_a_follower(tmp_path):
    with SignalServer(tmp_path, BOTPLANE_BASELINE_MODEL="true") as signal_server:
        exported = json.loads(signal_server.start().cli("credentials", "--json").stdout)
        how = {"env": signal_server.environment | exported, "text": True, "stdout": subprocess.PIPE}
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


@needs("bash", "curl")
def test_the_schedules_page_schedules_a_bot_and_pings_for_it(new_server):
    server = new_server().start()
    (server.home / ".venv").symlink_to(sys.prefix)
    script = blocks("README.md", "sh")[1] + blocks("docs/schedules.md", "sh")[0]
    subprocess.run(["bash", "-ec", script], env=server.environment, cwd=server.home, check=True)
    bot = server.bot("rebalance")
    assert (bot["health"], bot["message"]) == ("healthy", "Sold 2, bought 1")


@needs("bash", "curl")
def test_the_webhooks_page_submits_a_signal(new_server):
    server = new_server().start()
    (server.home / ".venv").symlink_to(sys.prefix)
    script = blocks("README.md", "sh")[1] + blocks("docs/webhooks.md", "sh")[0]
    subprocess.run(["bash", "-ec", script], env=server.environment, cwd=server.home, check=True)
    server.settle()
    assert "signal.received" in server.timeline("my-alerts")


def copy_of_source(target):
    return shutil.copytree(
        ROOT / "src", target, ignore=shutil.ignore_patterns("__pycache__", "*.egg-info")
    )


def test_the_example_of_a_domain_takes_its_own_files_and_one_line(new_server, tmp_path):
    source = copy_of_source(tmp_path / "path" / "botplane")
    for block in blocks("docs/development.md", "python"):
        if name := re.match(r"# src/(\S+)", block):
            with (source / name[1]).open("x") as file:
                file.write(block)
    listing = source / "runtime/domains/__init__.py"
    listing.write_text(listing.read_text().replace('    "ssh",\n', '    "ssh",\n    "notes",\n'))
    server = new_server(PYTHONPATH=source.parent).start()
    for text in ("Watch its slippage", "Fine now"):
        assert server.admin.put("/api/v1/bots/b/note", json={"text": text}).json() == {"text": text}
    assert server.timeline("b") == ["note.written"] * 2
    assert server.cli("replay", "--verify", "notes").returncode == 0


def test_each_domain_has_one_name_in_every_folder():
    for folder in ("events", "projections", "rules", "consumers", "http/routes", "runtime/domains"):
        entries = {p.stem for p in (ROOT / "src" / folder).iterdir() if not p.name.startswith("__")}
        assert entries <= set(NAMES), folder
    assert all((ROOT / "tests" / name).is_dir() for name in NAMES)


def test_every_file_that_the_architecture_page_names_exists():
    named = re.findall(r"`([\w/]+(?:/|\.py))`", (ROOT / "docs/architecture.md").read_text())
    assert len(named) > 20
    assert [name for name in named if not (ROOT / "src" / name).exists()] == ["src/"]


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
    source = copy_of_source(tmp_path / "src")
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    files = {f"botplane/{p.relative_to(source)}" for p in source.rglob("*") if p.is_file()}
    build = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=tmp_path, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if name.startswith("botplane/")} == files
