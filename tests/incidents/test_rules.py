"""When an alert is due, and what it says."""

from datetime import UTC, datetime, timedelta

from botplane.events.incidents import AlertDelivered
from botplane.projections.incidents.state import OpenIncidents
from botplane.rules.incidents import alerts, incidents
from botplane.rules.incidents.incidents import Firing, Resolved

POLICY = alerts.Policy(["1:json"], timedelta(seconds=10), timedelta(seconds=600), "http://here")


def at(seconds):
    return datetime(2026, 1, 1, tzinfo=UTC) + timedelta(seconds=seconds)


class Story:
    def __init__(self):
        self.state, self.muted = OpenIncidents(), set()

    def happens(self, seconds, events):
        for event in events:
            self.state.apply(event, at(seconds))
        return events

    def finds(self, seconds, bot_id, finding):
        return self.happens(seconds, incidents.review(self.state, {("stale_bot", bot_id): finding}))

    def quiet(self, seconds, bot_id):
        return self.finds(seconds, bot_id, Firing(bot_id, f"{bot_id} is quiet"))

    def back(self, seconds, bot_id):
        return self.finds(seconds, bot_id, Resolved(f"{bot_id} is back"))

    def says(self, seconds):
        composed = alerts.compose(self.state, self.muted.__contains__, POLICY, at(seconds))
        return [alert.title for alert in self.happens(seconds, composed) if alert.targets]


def test_one_outage_is_one_incident_until_it_is_over():
    story = Story()
    assert len(story.quiet(0, "a")) == 1
    assert story.quiet(1, "a") == story.finds(2, "a", None) == story.quiet(3, "a") == []
    assert len(story.back(4, "a")) == 1
    assert story.quiet(5, "a")[0].incident_id == 2


def test_a_burst_is_waited_out_but_a_trickle_is_not_for_ever():
    story = Story()
    for second in range(0, 40, 8):
        story.quiet(second, f"bot-{second}")
        assert story.says(second + 7) == []
    assert story.says(40) == ["botplane: 5 new incidents"]


def test_reminders_come_together_until_acknowledged_and_then_the_recovery():
    story = Story()
    story.quiet(0, "a")
    assert story.says(10) == ["botplane: 1 new incident"]
    story.quiet(100, "b")
    assert story.says(110) == ["botplane: 1 new incident"]
    assert story.says(609) == []
    assert story.says(610) == ["botplane: 2 incidents still open"]
    story.happens(611, incidents.acknowledge(story.state, 1, "admin"))
    assert story.says(1210) == ["botplane: 1 incident still open"]
    story.back(1300, "a")
    assert story.says(1310) == ["botplane: 1 incident resolved"]
    assert story.says(1400) == []


def test_what_is_over_before_it_was_told_is_never_told():
    story = Story()
    story.quiet(0, "a")
    story.back(5, "a")
    assert story.says(100) == []


def test_a_muted_bot_is_left_out_until_it_is_unmuted():
    story = Story()
    story.muted.add("a")
    story.quiet(0, "a")
    assert story.says(1000) == []
    story.muted.clear()
    assert story.says(1001) == ["botplane: 1 new incident"]
    story.muted.add("a")
    story.back(1002, "a")
    assert story.says(2000) == []
    assert story.state.recovered == {}


def test_an_alert_that_may_have_arrived_is_not_sent_again():
    story = Story()
    story.quiet(0, "a")
    story.says(10)
    delivery = story.state.outboxes["1:json"][1]
    assert alerts.reason_to_give_up(delivery, "ours", True, at(11)) is None
    assert "within an hour" in alerts.reason_to_give_up(delivery, "ours", True, at(4000))
    assert story.happens(11, alerts.dispatch(story.state, 1, "1:json", "ours"))
    assert alerts.dispatch(story.state, 1, "1:json", "theirs") == []
    assert "may have arrived" in alerts.reason_to_give_up(delivery, "theirs", True, at(12))
    assert alerts.reason_to_give_up(delivery, "ours", True, at(12)) is None


def outbox_of(*seconds):
    story = Story()
    for second in seconds:
        story.quiet(second - 10, f"bot-{second}")
        story.says(second)
    return story


def next_up(story, started=0):
    delivery, due = alerts.next_delivery(story.state, "1:json", at(started))
    return delivery.alert.alert_id, (due - at(0)).total_seconds()


def fails(story, second, alert_id, times=1):
    story.happens(second, alerts.fail(alert_id, "1:json", "No", final=False) * times)


def test_an_alert_that_keeps_failing_holds_a_later_one_back_by_one_try():
    story = outbox_of(10)
    fails(story, 20, 1, times=20)
    assert (next_up(story), next_up(story, started=25)) == ((1, 320), (1, 25))
    story.quiet(20, "b")
    story.says(30)
    assert next_up(story) == (1, 30)
    fails(story, 31, 1)
    assert next_up(story) == (2, 30)
    fails(story, 32, 2)
    assert next_up(story) == (1, 33)
    fails(story, 33, 1)
    assert next_up(story) == (2, 33)


def test_a_target_that_comes_back_gets_its_alerts_at_once_and_in_order():
    story = outbox_of(10, 20, 30)
    fails(story, 40, 1, times=9)
    fails(story, 41, 2, times=8)
    fails(story, 42, 3)
    for alert_id in (1, 2, 3):
        assert next_up(story) == (alert_id, 43)
        story.happens(43, [AlertDelivered(alert_id=alert_id, target="1:json")])


def test_a_long_line_is_kept_and_many_are_cut_to_fit_one_message():
    def body(count):
        story = Story()
        for number in range(count):
            story.finds(0, f"b{number}", Firing(f"b{number}", f"b{number} {'x' * 490} end"))
        story.happens(0, incidents.review(story.state, {("platform", "pg"): Firing("", "Away")}))
        (alert,) = alerts.compose(story.state, story.muted.__contains__, POLICY, at(10))
        assert len(alert.title) + len(alert.body) < 1900
        assert alert.body.startswith("New:\n- Away\n")
        assert alert.body.endswith(POLICY.link)
        return alert.body

    assert body(3).count(" end") == 3
    assert all(f"- b{number} x" in body(10) for number in range(10))
    assert "more" in body(40)
