import itertools
from contextlib import ExitStack

import pytest

from tests.support.desk import Desk


@pytest.fixture(scope="session")
def desk(tmp_path_factory):
    """Shared. A test that needs models enables its own."""
    home = tmp_path_factory.mktemp("desk")
    (home / "prompts").mkdir()
    with Desk(home, BOTPLANE_PROMPT_DIR=home / "prompts") as running:
        yield running.start()
        assert "Traceback" not in running.output


@pytest.fixture
def new_desk(tmp_path):
    homes = (tmp_path / f"desk-{number}" for number in itertools.count())
    with ExitStack() as stack:
        yield lambda **settings: stack.enter_context(Desk(next(homes), **settings))
