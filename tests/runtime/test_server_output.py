"""What the embedded servers say reaches the log, at its level and within bounds."""

import asyncio
import json
import logging
from unittest.mock import Mock

import pytest

from botplane.runtime.embedded import output
from botplane.runtime.embedded.output import Line, Output
from tests.support.waiting import eventually
from tests.support.wire import Refused, Wire


def said(server, name):
    lines = (json.loads(line) for line in server.output.splitlines() if line.startswith("{"))
    return [line for line in lines if line.get("server") == name]


def levels(server, name, words):
    return {line["level"] for line in said(server, name) if words in line["event"]}


def test_a_healthy_run_is_quiet_and_trouble_is_not(new_server):
    server = new_server().start()
    server.beat("b")
    server.stop()
    server.start().beat("b")
    assert said(server, "nats-server") == said(server, "postgres") == []

    server.child("postgres").children()[0].kill()
    assert eventually(lambda: levels(server, "postgres", "terminated by signal")) == {"error"}
    server.stop()
    block = next(server.data.glob("log/jetstream/*/streams/BOTPLANE_HEARTBEATS/msgs/*.blk"))
    block.write_bytes(block.read_bytes()[:-5])
    server.start()
    assert levels(server, "nats-server", "BOTPLANE_HEARTBEATS") == {"warning"}


def test_a_misconfigured_bot_is_logged_a_few_times_and_without_its_secrets(new_server):
    server = new_server().start()
    nats, secret = server.child("nats-server"), server.secrets["ADMIN_TOKEN"]
    for user in ("no space left on device", *[secret] * 100):
        with pytest.raises(Refused):
            Wire(f"nats://{user}:wrong@{server.listening['nats_address']}")
    server.wire().publish("botplane.heartbeats.typo", {})
    assert eventually(lambda: levels(server, "nats-server", "heartbeats.typo")) == {"error"}
    server.beat("b")
    assert server.child("nats-server") == nats
    server.stop()

    *refusals, _typo, summary = said(server, "nats-server")
    assert [line["event"].partition("error - ")[2] for line in refusals] == ["User [masked]"] * 5
    assert (summary["event"], summary["count"]) == ("lines left out", 96)
    assert secret not in server.output


async def test_clients_crowd_out_no_other_line_and_are_heard_again_later(monkeypatch):
    monkeypatch.setattr(output, "logger", logger := Mock())
    monkeypatch.setattr(output, "WINDOW_SECONDS", 0)
    lines = Output("nats-server", ["the-password"])
    for length in range(1000):
        lines.log(Line("x" * length, logging.ERROR, about_client=True))
    lines.log(Line("Cannot write the-password", logging.ERROR))
    assert logger.log.call_count == output.MAX_ABOUT_CLIENTS + 1
    assert logger.log.call_args.args == (logging.ERROR, "Cannot write [masked]")

    while not logger.warning.called:
        await asyncio.sleep(0)
    assert logger.warning.call_args.kwargs["count"] == 1000 - output.MAX_ABOUT_CLIENTS
    lines.log(Line("again", logging.WARNING, about_client=True))
    assert logger.log.call_args.args == (logging.WARNING, "again")
    lines.end_window()
