"""An instance's bot, when whoever enrols or dismisses it is late."""

from types import SimpleNamespace

from botplane.commands import instances as decisions
from botplane.events.fleet import BotDeleted
from botplane.projections.fleet.roster import BotState
from botplane.projections.instances.pairing import Paired

SPEC = SimpleNamespace(instance_id=1, bot_id="bot-a", display_name="A", bot_key_id="k")
INSTANCE = SimpleNamespace(id=1, name="bot-a", deleting=False)


def known(*instances):
    return Paired(BotState(), SimpleNamespace(by_id={each.id: each for each in instances}))


def test_a_late_enrolment_does_not_bring_back_the_bot_and_key_of_a_deleted_instance():
    assert len(decisions.enrol(known(INSTANCE), SPEC, "key")) == 2
    assert decisions.enrol(known(SimpleNamespace(id=1, deleting=True)), SPEC, "key") == []
    assert decisions.enrol(known(), SPEC, "key") == []


def test_a_dismissal_overtakes_an_enrolment_and_a_late_one_spares_a_namesake():
    deleted = BotDeleted(bot_id="bot-a", heartbeats_until=None)
    assert decisions.dismiss(known(INSTANCE), INSTANCE, None) == [deleted]
    assert decisions.dismiss(known(SimpleNamespace(id=2, name="bot-a")), INSTANCE, None) == []
