import gc
import itertools
import os
import signal
from collections import Counter
from contextlib import ExitStack

import pytest
from hypothesis import HealthCheck, settings

from botplane.core.log.log import Log
from botplane.core.projecting.database import Database
from botplane.runtime import logs
from botplane.runtime.domains import STREAMS

pytest.register_assert_rewrite("tests.support")

from tests.support.backends import copy_folder, fresh_folder, plain_nats, plain_postgres  # noqa: E402
from tests.support.forks import fork_server  # noqa: E402
from tests.support.once import run_folder  # noqa: E402
from tests.support.server import Server  # noqa: E402

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

logs.configure("warning", "console")
gc.set_threshold(50_000, 10, 10)

collect_ignore = ["real"]  # they install other programs, so they run only when named

LONGEST = (
    "stress/test_damage",
    "stress/test_floods",
    "stress/test_pruning",
    "integrity/test_losses",
    "runtime/test_up",
    "dashboard/test_dashboard",
    "instances/test_reconciler",
    "incidents/test_alerts",
    "instances/test_commands",
    "fleet/test_health",
    "core/test_crashes",
    "retention/test_prune",
    "fleet/test_watchdog",
    "ssh/test_rotation",
    "runtime/test_demo",
    "core/test_replay",
    "chaos/test_chaos",
    "incidents/test_unheeded",
    "cluster/test_replicas",
    "signals/test_durability",
    "incidents/test_platform",
    "client/test_client",
    "fleet/test_schedules",
    "runtime/test_cli",
    "ssh/test_contract",
    "signals/test_models",
    "signals/test_failures",
    "instances/test_contract",
    "http/test_access",
)


def pytest_configure(config):
    # A shell's background job ignores Ctrl-C, and so would every process that a test starts.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if not hasattr(config, "workerinput"):
        stack = ExitStack()
        config.add_cleanup(stack.close)
        stack.enter_context(fork_server(run_folder()))


def pytest_collection_modifyitems(items):
    """Long files first, so that the workers end together. Few tests tend to mean slow ones."""
    sizes = Counter(item.path for item in items)

    def turn(item):
        name = f"{item.path.parent.name}/{item.path.stem}"
        return LONGEST.index(name) if name in LONGEST else len(LONGEST) + sizes[item.path]

    items.sort(key=lambda item: (turn(item), item.path))


def pytest_collection_finish():
    gc.freeze()  # so that no collection walks the loaded modules again


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("CI") and reporter.stats.get("skipped"):
        reporter.write_line("A test was skipped, which CI does not allow.")
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """Shared by the tests that keep to bots of their own and break nothing."""
    with Server(tmp_path_factory.mktemp("shared")) as running:
        yield running.start()
        assert "Traceback" not in running.output


@pytest.fixture
def new_server(tmp_path):
    """Makes servers of the test's own, not yet started."""
    homes = (tmp_path / f"server-{number}" for number in itertools.count())
    with ExitStack() as stack:
        yield lambda **settings: stack.enter_context(Server(next(homes), **settings))


@pytest.fixture(scope="session")
def new_database(tmp_path_factory):
    copy_folder(fresh_folder("password"), folder := tmp_path_factory.mktemp("postgres"))
    with plain_postgres(folder, "password") as make:
        yield make


@pytest.fixture
def nats_url(tmp_path):
    with plain_nats(tmp_path / "nats") as url:
        yield url


@pytest.fixture
def database_url(new_database):
    return new_database()


@pytest.fixture
async def log(nats_url):
    log = Log([nats_url], STREAMS)
    await log.connect()
    yield log
    await log.close()


@pytest.fixture
async def database(database_url):
    database = Database(database_url)
    yield database
    await database.close()
