import itertools
import os
from contextlib import ExitStack

import pytest
from hypothesis import HealthCheck, settings

from botplane.events.catalog import STREAMS
from botplane.events.log import Log
from botplane.projections.database import Database
from botplane.runtime import logs

pytest.register_assert_rewrite("tests.support")

from tests.support.backends import plain_nats, plain_postgres  # noqa: E402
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


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("CI") and reporter.stats.get("skipped"):
        reporter.write_line("A test was skipped, which CI does not allow.")
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """Shared by the tests that keep to bots of their own and break nothing."""
    with Server(tmp_path_factory.mktemp("shared")) as running:
        yield running.start(cold=True)
        assert "Traceback" not in running.output


@pytest.fixture
def new_server(tmp_path):
    """Makes servers of the test's own, not yet started."""
    homes = (tmp_path / f"server-{number}" for number in itertools.count())
    with ExitStack() as stack:
        yield lambda **settings: stack.enter_context(Server(next(homes), **settings))


@pytest.fixture(scope="session")
def new_database(tmp_path_factory):
    with plain_postgres(tmp_path_factory.mktemp("postgres")) as make:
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
