import pytest

from tests.support.signals import SignalServer


@pytest.fixture(scope="package")
def judge(tmp_path_factory):
    """A botplane that decides on signals."""
    home = tmp_path_factory.mktemp("judge")
    with SignalServer(home, BOTPLANE_BASELINE_MODEL="true") as server:
        yield server.start()
        assert "Traceback" not in server.output
