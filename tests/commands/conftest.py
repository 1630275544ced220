from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from tests.support.backends import free_port, plain_nats
from tests.support.replicas import Replica, shared_secrets


@pytest.fixture(scope="module")
def bare(tmp_path_factory):
    """Two API processes on one NATS, with neither Postgres nor a worker."""
    home = tmp_path_factory.mktemp("bare")
    with ExitStack() as stack:
        settings = {
            **shared_secrets(),
            "BOTPLANE_NATS_URL": stack.enter_context(plain_nats(home / "nats")),
            "BOTPLANE_DATABASE_URL": f"postgresql://nobody@127.0.0.1:{free_port()}/away",
            "BOTPLANE_STALE_AFTER_SECONDS": 2,
            "BOTPLANE_STOP_GRACE_SECONDS": 0.5,
        }
        apis = [stack.enter_context(Replica(home / name, "api", **settings)) for name in "ab"]
        for api in apis:
            api.launch()
            api.attach(ready=False)
        yield SimpleNamespace(api=apis[0], other=apis[1])
        for api in apis:
            assert "Traceback" not in api.output
