"""STOP, START and RESTART to an instance, on both orchestrators.

Unless its name says `sample`, a local instance does nothing, and the test speaks for its bot.
"""

import shlex
import signal
import sys
from datetime import datetime, timedelta

import pytest

from botplane.adapters.instances.local import sample_bot
from botplane.core.log.declaring import UPGRADED
from botplane.events.commands import COMMANDS, CommandIssued, command_subject
from tests.support.commands import send_many
from tests.support.hosts import ClusterHost, LocalHost
from tests.support.outages import postgres_down
from tests.support.server import bot_path, unique
from tests.support.waiting import eventually

SCRIPT = f"""
echo $$ >> runs
case $BOTPLANE_BOT_ID in *sample*) exec {sys.executable} -I {sample_bot.__file__};; esac
exec sleep 600
"""
SHORT_GRACE = 1.5
STOPPED = "COMPLETED", "The orchestrator has stopped the instance"
STARTED = "COMPLETED", "The orchestrator has started the instance"
RESTARTED = "COMPLETED", "The orchestrator has restarted the instance"
OVERTAKEN = "COMPLETED", "The orchestrator has ended the process. A later request started another"
CLAIMED = "ACCEPTED", "The orchestrator is carrying this out"

only_local = pytest.mark.parametrize("kind", [LocalHost], indirect=True)
only_cluster = pytest.mark.parametrize("kind", [ClusterHost], indirect=True)


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    started = {}

    def get(kind, grace):
        if (kind, grace) not in started:
            started[kind, grace] = kind(
                tmp_path_factory.mktemp("host"),
                BOTPLANE_STOP_GRACE_SECONDS=grace,
                BOTPLANE_LOCAL_COMMAND=shlex.join(["sh", "-c", SCRIPT]),
            )
            started[kind, grace].start()
        return started[kind, grace]

    yield get
    for host in started.values():
        host.close()
    assert not any("Traceback" in host.output for host in started.values())


@pytest.fixture(params=[LocalHost, ClusterHost])
def kind(request):
    return request.param


@pytest.fixture
def patient(hosts, kind):
    """Its grace outlasts any test."""
    return hosts(kind, 600)


@pytest.fixture
def hasty(hosts, kind):
    return hosts(kind, SHORT_GRACE)


class Bot:
    def __init__(self, host, prefix="bot"):
        self.host = host
        self.instance = host.running(unique(prefix))
        self.name, self.path = self.instance["name"], self.instance["path"]
        self.first_run = eventually(lambda: self.run)
        self.client = host.client({"x-api-key": host.environment_of(self.name)["BOTPLANE_API_KEY"]})

    @property
    def run(self):
        return self.host.run_of(self.name)

    def send(self, command_type):
        body = {"bot_id": self.name, "command_type": command_type}
        return self.host.admin.post("/commands", json=body).raise_for_status().json()["command_id"]

    def store(self, command_type, wire, life=timedelta(minutes=5)):
        """As the API would, but straight into the log."""
        now = datetime.now().astimezone()
        command = CommandIssued(
            **{"command_id": unique(), "bot_id": self.name, "command_type": command_type},
            **{"life": 0, "instance_id": None, "pinned": False, "shared": False, "payload": {}},
            **{"issued_at": now, "expires_at": now + life, "issued_by": "admin"},
        )
        wire.request(command_subject(command.command_id), command.encode())
        return command.command_id

    def pending(self):
        return self.client.get(f"/instances/{self.name}/commands/pending").json()

    def ack(self, command, status):
        self.client.post(f"/commands/{command}/ack", json={"status": status}).raise_for_status()

    def acks(self, command):
        return [(a["status"], a["reason"]) for a in self.host.get(f"/commands/{command}")["acks"]]

    def ends_with(self, command, *acks):
        def there():
            assert self.acks(command) == list(acks)
            return True

        eventually(there)

    def events(self, event_type):
        entries = self.host.get(bot_path(self.name, "/timeline"), limit=1000)["items"]
        return [entry for entry in reversed(entries) if entry["type"] == f"instance.{event_type}"]

    def in_grace(self, status="stopping"):
        """The reconciler has acted on the request, and has spared the process."""
        eventually(lambda: self.events("observed")[-1]["data"]["status"] == status)
        assert (self.host.get(self.path)["status"], self.run) == (status, self.first_run)

    def is_stopped(self):
        self.host.reaches(self.instance, "stopped")
        assert self.run is None
        assert self.host.bot(self.name)["state"] == "STOPPED"

    def runs_afresh(self):
        self.host.reaches(self.instance, "running")
        assert eventually(lambda: self.run) != self.first_run
        eventually(lambda: self.host.runs_of(self.name) == 2)
        assert self.pending() == []


@only_local
def test_the_sample_bot_obeys(patient):
    bot = Bot(patient, "sample")
    done = ("ACCEPTED", None), ("COMPLETED", None)
    nothing = "COMPLETED", "The sample bot trades nothing"
    bot.ends_with(bot.send("FLATTEN"), done[0], nothing)
    bot.ends_with(bot.send("SAFE_MODE"), *done)
    assert patient.bot(bot.name)["status"] == "SAFE_MODE"
    bot.ends_with(bot.send("START"), *done)
    assert (patient.bot(bot.name)["status"], bot.run) == ("RUNNING", bot.first_run)

    bot.ends_with(bot.send("RESTART"), *done)
    eventually(lambda: bot.run not in (None, bot.first_run))
    bot.runs_afresh()
    bot.ends_with(bot.send("STOP"), *done)
    bot.is_stopped()
    assert patient.runs_of(bot.name) == 2

    bot.ends_with(bot.send("START"), CLAIMED, STARTED)
    eventually(lambda: patient.bot(bot.name)["state"] == "RUNNING")
    assert patient.runs_of(bot.name) == 3


def test_a_bot_that_ends_within_its_grace_stays_stopped_until_start(patient):
    bot = Bot(patient)
    bot.client.post("/ingest/heartbeat", json={"bot_id": bot.name}).raise_for_status()
    stop = bot.send("STOP")
    bot.in_grace()
    assert patient.admin.put(f"{bot.path}/config", json={"config": "[1]"}).status_code == 200
    assert (patient.bot(bot.name)["state"], bot.run) == ("RUNNING", bot.first_run)
    assert [command["command_id"] for command in bot.pending()] == [stop]
    bot.ack(stop, "COMPLETED")
    patient.end_process(bot.name)
    bot.is_stopped()
    bot.ends_with(bot.send("STOP"), STOPPED)
    assert bot.acks(stop) == [("COMPLETED", None)]

    bot.ends_with(bot.send("START"), CLAIMED, STARTED)
    bot.runs_afresh()
    assert patient.config_of(bot.name) == "[1]"


def test_a_bot_that_does_not_end_is_stopped_when_its_grace_is_over(hasty):
    bots = {answer: Bot(hasty) for answer in (None, "ACCEPTED", "FAILED", "COMPLETED")}
    stops = {}
    for answer, bot in bots.items():
        stops[answer] = bot.send("STOP")
        if answer:
            bot.ack(stops[answer], answer)
    for answer, bot in bots.items():
        bot.is_stopped()
        own = [(answer, None)] if answer else []
        bot.ends_with(stops[answer], *own, *([] if answer == "COMPLETED" else [STOPPED]))
        asked = datetime.fromisoformat(bot.events("stop_requested")[0]["data"]["commanded_at"])
        ended = datetime.fromisoformat(bot.events("observed")[-1]["time"])
        assert (ended - asked).total_seconds() >= SHORT_GRACE


def test_restart_gives_one_new_process_which_does_not_get_the_command(patient, hasty):
    deaf, dying = Bot(hasty), Bot(patient)
    restarts = {bot: bot.send("RESTART") for bot in (deaf, dying)}
    dying.in_grace("restarting")
    patient.end_process(dying.name)
    for bot, restart in restarts.items():
        bot.ends_with(restart, CLAIMED, RESTARTED)
        bot.runs_afresh()


def test_restart_starts_a_stopped_instance_and_start_leaves_a_running_one_alone(patient):
    bot = Bot(patient)
    start = bot.send("START")
    assert [command["command_id"] for command in bot.pending()] == [start]
    bot.ack(start, "FAILED")
    patient.admin.post(f"{bot.path}/stop")
    bot.is_stopped()
    bot.ends_with(bot.send("RESTART"), CLAIMED, RESTARTED)
    bot.runs_afresh()
    assert (bot.acks(start), bot.events("start_requested")) == ([("FAILED", None)], [])


@pytest.mark.parametrize("by", ["command", "route"])
def test_a_start_during_the_grace_gives_a_fresh_process_and_ends_the_stop(patient, by):
    bot = Bot(patient)
    stop = bot.send("STOP")
    bot.in_grace()
    if by == "command":
        bot.ends_with(bot.send("START"), CLAIMED, STARTED)
    else:
        patient.admin.post(f"{bot.path}/start").raise_for_status()
    bot.ends_with(stop, CLAIMED, OVERTAKEN)
    bot.runs_afresh()


def test_a_further_command_does_not_extend_the_grace_and_the_routes_cut_it_short(patient):
    bot, deleted = Bot(patient), Bot(patient)
    restart, *stops = (bot.send(each) for each in ("RESTART", "STOP", "STOP"))
    eventually(lambda: len(bot.events("stop_requested")) == 2)
    requests = bot.events("restart_requested") + bot.events("stop_requested")
    assert len({request["data"]["grace_until"] for request in requests}) == 1
    bot.in_grace()
    patient.admin.post(f"{bot.path}/stop").raise_for_status()
    bot.is_stopped()
    for stop in stops:
        bot.ends_with(stop, STOPPED)
    bot.ends_with(restart, ("FAILED", "A later request has stopped the instance"))

    deleted.ack(stop := deleted.send("STOP"), "ACCEPTED")
    deleted.in_grace()
    assert patient.admin.delete(deleted.path).status_code == 204
    assert (deleted.run, deleted.acks(stop)) == (None, [("ACCEPTED", None), STOPPED])


@only_cluster
def test_a_start_that_cannot_be_carried_out_fails_with_the_cause(patient):
    bot = Bot(patient)
    patient.admin.post(f"{bot.path}/stop")
    bot.is_stopped()
    patient.cluster.break_pods(bot.name, "ImagePullBackOff")
    failed = "FAILED", "The image example/bot:1 cannot be pulled"
    bot.ends_with(start := bot.send("START"), CLAIMED, failed)
    patient.cluster.mend_pods(bot.name)
    bot.ends_with(start, CLAIMED, failed, STARTED)


@only_cluster
def test_a_stop_is_not_completed_while_the_pod_is_still_there(hasty):
    bot = Bot(hasty)
    hasty.cluster.linger()
    try:
        stop = bot.send("STOP")
        eventually(lambda: "deletionTimestamp" in hasty.cluster.pods(bot.name)[0]["metadata"])
        assert (bot.acks(stop), hasty.bot(bot.name)["state"]) == ([], "UNKNOWN")
    finally:
        hasty.cluster.linger(False)
    bot.ends_with(stop, STOPPED)


@only_local
def test_an_expired_stop_counts_and_an_expired_start_or_restart_does_not(hasty):
    bot, wire, expired = Bot(hasty), hasty.wire("botplane"), timedelta(seconds=-1)
    bot.ends_with(bot.store("STOP", wire, expired), STOPPED)
    late = [bot.store(each, wire, expired) for each in ("START", "RESTART")]
    bot.ends_with(bot.send("STOP"), STOPPED)
    bot.is_stopped()
    assert bot.events("start_requested") == bot.events("restart_requested") == []
    assert [hasty.get(f"/commands/{each}")["status"] for each in late] == ["EXPIRED"] * 2


def test_a_stop_outlives_a_crash_of_botplane(patient):
    bot, unseen = Bot(patient), Bot(patient)
    stop = bot.send("STOP")
    bot.in_grace()
    unseen_stop = unseen.send("STOP")
    patient.stop(signal.SIGKILL)
    if isinstance(patient, ClusterHost):  # local processes die with botplane
        patient.end_process(unseen.name)
        patient.start()
        unseen.is_stopped()
        bot.in_grace()
        patient.end_process(bot.name)
    else:
        patient.start()
    for each, command in ((bot, stop), (unseen, unseen_stop)):
        each.is_stopped()
        each.ends_with(command, STOPPED)
        assert patient.runs_of(each.name) == 1


@only_local
def test_an_upgrade_acts_on_a_stop_that_still_waits_and_on_no_older_one(hasty):
    bot, waiting, witness, wire = Bot(hasty), Bot(hasty), Bot(hasty), hasty.wire("botplane")
    config = wire.request(f"$JS.API.STREAM.INFO.{COMMANDS.name}", {})["config"]

    def upgraded(at):
        metadata = config["metadata"] | {UPGRADED: at.isoformat()}
        wire.request(f"$JS.API.STREAM.UPDATE.{COMMANDS.name}", config | {"metadata": metadata})

    upgraded(datetime.now().astimezone() + timedelta(hours=1))
    bot.ack(bot.send("STOP"), "COMPLETED")
    waiting.send("STOP")
    upgraded(datetime.now().astimezone())
    witness.ends_with(witness.send("STOP"), STOPPED)
    waiting.is_stopped()
    assert (bot.run, bot.events("stop_requested")) == (bot.first_run, [])


@only_local
def test_restarts_for_a_new_config_are_no_crash_loop(hasty):
    """Though its processes end without saying STOPPED."""
    bot = Bot(hasty)
    for run in range(5):
        config = {"config": f'{{"run": {run}}}'}
        hasty.admin.put(f"{bot.path}/config", json=config).raise_for_status()
        hasty.beat(bot.name, run_id=str(run))
        hasty.flush_watchdog()
    assert hasty.timeline(bot.name).count("bot.restarted") == 4
    assert "bot.unstable" not in hasty.timeline(bot.name)


@only_local
def test_a_stop_to_many_skips_an_instance_only_if_it_would_stay_stopped(hasty):
    """Its bot said STOPPED, but is about to be started again, or has been already."""
    bot = Bot(hasty)
    hasty.beat(bot.name, status="STOPPED")
    assert send_many(hasty, filter={"q": bot.name})["total"] == 1
    bot.is_stopped()
    assert send_many(hasty, filter={"q": bot.name})["skipped"] == 1
    bot.send("START")
    eventually(lambda: bot.events("start_requested"))
    assert send_many(hasty, filter={"q": bot.name})["total"] == 1
    eventually(lambda: len(bot.events("stop_requested")) == 2)
    bot.is_stopped()


@only_local
def test_stop_and_start_need_no_postgres(hasty):
    bot = Bot(hasty)
    with postgres_down(hasty):
        bot.send("STOP")
        eventually(lambda: bot.run is None)
        bot.send("START")
        bot.runs_afresh()
