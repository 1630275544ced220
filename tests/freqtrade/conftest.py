import asyncio
import threading
from contextlib import ExitStack, contextmanager
from dataclasses import replace

import pytest
from yarl import URL

from botplane.client import Config
from botplane.client.freqtrade.connector import ConnectedBot, Connector
from botplane.client.freqtrade.monitor import Patience
from botplane.client.freqtrade.settings import Access
from tests.support.bots import AlertingServer
from tests.support.commands import Operator
from tests.support.freqtrade import Freqtrade
from tests.support.server import unique

QUICK = Patience(between_looks=0.05)


@pytest.fixture(scope="package")
def server(tmp_path_factory):
    home = tmp_path_factory.mktemp("freqtrade")
    with AlertingServer(home, BOTPLANE_STOP_GRACE_SECONDS=1) as running:
        yield running.start()
        assert "Traceback" not in running.output


@pytest.fixture
def freqtrade():
    with Freqtrade() as stand_in:
        yield stand_in


@pytest.fixture
def operator(server):
    return Operator(server, unique("ft"))


@pytest.fixture
def connector(server, freqtrade, operator):
    """Runs one in a thread, inside `with`."""
    config = Config(url=server.url, ingest_token=server.secrets["BOTPLANE_INGEST_TOKEN"])
    access = Access(URL(freqtrade.url), freqtrade.username, freqtrade.password)

    @contextmanager
    def running(**patience):
        bot = ConnectedBot(operator.bot_id, config=config, heartbeat_seconds=0.1)
        connector = Connector(bot, access, replace(QUICK, **patience))
        thread = threading.Thread(target=asyncio.run, args=(connector.run(),), daemon=True)
        thread.start()
        try:
            yield
        finally:
            bot.stop()
            thread.join(30)
        assert not thread.is_alive()

    return running


@pytest.fixture
def connect(connector, operator):
    """Runs one until the test ends, and waits for its first heartbeat."""
    with ExitStack() as stack:

        def start(**patience):
            stack.enter_context(connector(**patience))
            return operator.sees()

        yield start
