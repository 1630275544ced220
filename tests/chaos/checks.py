"""The promises. Each check yields the ways in which its own was broken."""

from collections import Counter, defaultdict
from itertools import zip_longest

from botplane.events.fleet import HEARTBEATS
from tests.support.server import bot_path

from .record import ACKNOWLEDGED, IN_DOUBT
from .rig import MODELS
from .stored import DOMAINS, read_log

_WRITTEN_BY_CLIENTS = ("heartbeat", "job", "state", "signal", "command", "ack", "revocation")


def logged_facts(rig):
    return [stored.fact for stored in read_log(rig.nats)]


def broken_in_log(record, facts):
    return [
        *lost_writes(record, facts),
        *unasked_writes(record, facts),
        *doubled(facts),
        *given_twice(record, facts),
        *record.wrong_answers,
    ]


def left_undone(rig, record, facts):
    """What may be true for a while after the last fault, and must not stay so."""
    return [
        *unfinished_work(facts),
        *follower_astray(record, facts),
        *processes_astray(rig, facts),
        *replicas_apart(rig),
    ]


def lost_writes(record, facts):
    held, in_doubt, samples = set(facts), set(record.facts(IN_DOUBT)), defaultdict(list)
    for bot_id, n in _of("heartbeat", facts):
        samples[bot_id].append(n)

    def pushed_out(bot_id, n):
        """By a full set of samples, each sent later or in doubt and so free to arrive later."""
        later = [m for m in samples[bot_id] if m > n or ("heartbeat", bot_id, m) in in_doubt]
        return len(later) == HEARTBEATS.samples_per_subject

    for fact in dict.fromkeys(record.facts(ACKNOWLEDGED)):
        if fact not in held and not (fact[0] == "heartbeat" and pushed_out(*fact[1:])):
            yield f"lost: {fact}"


def unasked_writes(record, facts):
    possible = {*record.facts(ACKNOWLEDGED), *record.facts(IN_DOUBT)}
    for fact in facts:
        if fact[0] in _WRITTEN_BY_CLIENTS and fact not in possible:
            yield f"stored though refused: {fact}"


def doubled(facts):
    return (f"doubled: {fact}" for fact in _repeated(facts))


def given_twice(record, facts):
    told = record.facts(ACKNOWLEDGED)
    for source in (facts, told):
        users, instances = _of("user", source), _of("instance", source)
        yield from (f"user id given twice: {id}" for id in _repeated(id for id, _ in users))
        yield from (f"user name given twice: {name}" for name in _repeated(u[1] for u in users))
        yield from (f"instance id given twice: {id}" for id in _repeated(i[0] for i in instances))
    for living in _instances_over_time(facts):
        for claim in _repeated(claim for claims in living.values() for claim in claims):
            yield f"name or port given twice: {claim}, among {living}"


def unfinished_work(facts):
    owed = [("removal", id) for (id,) in _of("deletion", facts)]
    owed += {("sighting", bot_id) for bot_id, _ in _of("heartbeat", facts)}
    for (event_id,) in _of("signal", facts):
        owed += [("enrichment", event_id), ("publication", event_id)]
        owed += [("decision", event_id, model) for model in MODELS]
    return (f"missing: {fact}" for fact in set(owed) - set(facts))


def follower_astray(record, facts):
    for number, (got, made) in enumerate(zip_longest(record.pushed, _of("decision", facts))):
        if got != made:
            yield f"the follower's decision {number} is {got}, and the log's is {made}"
            return


def processes_astray(rig, facts):
    """What each API process answers, and what runs on Kubernetes, against the log."""
    *_, living = _instances_over_time(facts)
    names = {name for name, _ in living.values()}
    if (deployed := {n for kind, n in rig.kubernetes.objects if kind == "Deployment"}) != names:
        yield f"Kubernetes runs {deployed}, and the log has {names}"
    latest_beats = dict(_of("heartbeat", facts))
    for number, api in enumerate(rig.apis):
        users, instances = api.get("/api/v1/users"), api.get("/api/v1/instances")
        beats = list(latest_beats.items())[number::2]
        comparisons = {
            "users": ([(u["id"], u["username"]) for u in users], _of("user", facts)),
            "instances": (
                {i["id"]: (i["name"], i["nodeport_chrome"]) for i in instances},
                living,
            ),
            "instances' bots": (
                {bot["bot_id"] for bot in api.get("/bots", q="bot-")["items"]},
                names,
            ),
            "heartbeats": ([(b, api.get(bot_path(b))["metadata"]["n"]) for b, _ in beats], beats),
            "signals": (api.get("/api/v1/events")["total"], len(_of("signal", facts))),
            "decisions": (api.get("/api/v1/decisions")["total"], len(_of("decision", facts))),
            "commands": (api.get("/commands")["total"], len(_of("command", facts))),
        }
        for what, (shown, logged) in comparisons.items():
            if shown != logged:
                yield f"api-{number} shows the {what} as {shown}, and the log has {logged}"


def replicas_apart(rig):
    states = defaultdict(set)
    for node in rig.nats.nodes:
        (account,) = node.monitor("/jsz", accounts=1, streams=1)["account_details"]
        for stream in account["stream_detail"]:
            state = stream["state"]
            states[stream["name"]].add((state["last_seq"], state["messages"], state["bytes"]))
    for stream in (f"BOTPLANE_{domain.upper()}" for domain in DOMAINS):
        if len(states[stream]) != 1:
            yield f"the replicas of {stream} differ: {states[stream]}"


def unclean_projections(rig):
    api = rig.apis[0]
    api.settle()
    for status in api.get("/api/v1/projections")["items"]:
        response = api.admin.post(f"/api/v1/projections/{status['name']}/verify", timeout=120)
        if response.status_code != 200 or response.json()["total"]:
            yield f"{status['name']} does not verify: {response.text[:500]}"
    if rejected := api.get("/api/v1/log/rejected")["items"]:
        yield f"messages were set aside: {rejected}"


def crashes(rig):
    for name, replica in rig.replicas.items():
        if "Traceback" in replica.output:
            yield f"{name} logged a traceback"
    yield from (f"{name} ended by itself" for name, each in rig.targets.items() if each.ended)


def _of(kind, facts):
    return [fact[1:] for fact in facts if fact[0] == kind]


def _repeated(things):
    return [thing for thing, count in Counter(things).items() if count > 1]


def _instances_over_time(facts):
    """The name and port of each instance by its id, after every change."""
    living = {}
    yield living
    for fact in facts:
        match fact:
            case "instance", id, name, port:
                yield (living := living | {id: (name, port)})
            case "removal", id:
                yield (living := {other: v for other, v in living.items() if other != id})
