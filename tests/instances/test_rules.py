"""An instance's bot, when whoever registers or deletes it is late."""

from types import SimpleNamespace

from botplane.events.fleet import BotDeleted
from botplane.projections.fleet.state import BotState
from botplane.projections.instances.state import BotAndInstances
from botplane.rules.instances import instances as rules

SPEC = SimpleNamespace(instance_id=1, bot_id="bot-a", display_name="A", bot_key_id="k")
INSTANCE = SimpleNamespace(id=1, name="bot-a", deleting=False, earlier_keys=())


def known(*instances):
    return BotAndInstances(BotState(), SimpleNamespace(by_id={each.id: each for each in instances}))


def test_a_late_registration_does_not_bring_back_the_bot_and_key_of_a_deleted_instance():
    assert len(rules.register_bot(known(INSTANCE), SPEC, "key")) == 2
    assert rules.register_bot(known(SimpleNamespace(id=1, deleting=True)), SPEC, "key") == []
    assert rules.register_bot(known(), SPEC, "key") == []


def test_a_deletion_beats_a_registration_and_a_late_one_spares_a_namesake():
    deleted = BotDeleted(bot_id="bot-a", heartbeats_until=None)
    assert rules.delete_bot(known(INSTANCE), INSTANCE, None) == [deleted]
    assert rules.delete_bot(known(SimpleNamespace(id=2, name="bot-a")), INSTANCE, None) == []
