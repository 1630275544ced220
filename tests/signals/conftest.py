import itertools
from contextlib import ExitStack

import pytest

from tests.support.signals import SignalServer


@pytest.fixture(scope="session")
def signal_server(tmp_path_factory):
    """Shared. A test that needs models enables its own."""
    home = tmp_path_factory.mktemp("signal_server")
    (home / "prompts").mkdir()
    with SignalServer(home, BOTPLANE_PROMPT_DIR=home / "prompts") as running:
        yield running.start()
        assert "Traceback" not in running.output


@pytest.fixture
def new_signal_server(tmp_path):
    homes = (tmp_path / f"signal_server-{number}" for number in itertools.count())
    with ExitStack() as stack:
        yield lambda **settings: stack.enter_context(SignalServer(next(homes), **settings))
