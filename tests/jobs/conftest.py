import itertools

import pytest

from tests.support.server import Server

CHATS = itertools.count(10**12)


@pytest.fixture(scope="session")
def board(tmp_path_factory):
    """Shared, with no limits. Each test keeps to a chat of its own."""
    settings = {
        "BOTPLANE_WORKER_SLOTS": '{"backend": 2}',
        "BOTPLANE_KEEPALIVE_SECONDS": 0.2,
        "BOT_STATUS_HTTP_SNAPSHOT_RPS": 0,
        "BOT_STATUS_HTTP_MAX_SSE_PER_IP": 0,
    }
    with Server(tmp_path_factory.mktemp("board"), **settings) as running:
        yield running.start()
        assert "Traceback" not in running.output


@pytest.fixture
def chat():
    return -next(CHATS)
