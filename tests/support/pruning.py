"""Pruning a server, and looking at what is left."""

import json


def prune(server, *options, before="now"):
    """The messages that were removed, by stream."""
    result = server.cli("prune", "--before", before, "--json", *options)
    assert result.returncode == 0, result.stderr
    return {each["domain"]: each["messages"] for each in json.loads(result.stdout)["streams"]}


def stored(server, domain):
    """How many messages NATS holds, apart from the records of prunes."""
    wire, stream = server.wire("botplane"), f"$JS.API.STREAM.INFO.BOTPLANE_{domain.upper()}"
    subjects = wire.request(stream, {"subjects_filter": ">"})["state"].get("subjects", {})
    return sum(count for subject, count in subjects.items() if not subject.endswith(".pruned"))


def assert_sound(server):
    server.settle()
    for subcommand in (["check"], ["replay", "--verify"]):
        result = server.cli(*subcommand)
        assert result.returncode == 0, result.stdout + result.stderr
    assert "Traceback" not in server.output


def size_of(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
