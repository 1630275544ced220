"""Stored events stay readable, and secrets in them stay secret."""

import json
from pathlib import Path

import pytest

from botplane.core.errors import UnknownEvent
from botplane.core.log.events import Event, own_stream
from botplane.core.log.sealing import CannotUnseal, Sealed, Sealer, new_key
from botplane.runtime.domains import STREAMS

SAMPLES = Path(__file__).parents[1] / "samples"


def holds(whole, part):
    """Whether everything in `part` is in `whole`, which may have gained fields."""
    if isinstance(part, dict):
        return all(name in whole and holds(whole[name], value) for name, value in part.items())
    return whole == part


@pytest.mark.parametrize("stream", STREAMS, ids=lambda stream: stream.domain)
def test_every_type_and_version_has_a_sample_that_still_reads_whole(stream):
    covered = set()
    for line in (SAMPLES / f"{stream.domain}.jsonl").read_text().splitlines():
        sample = json.loads(line)
        event = stream.decode(sample["subject"], json.dumps(sample["body"]).encode())
        from_bot = stream.written_by_bots and sample["subject"] != stream.removals
        version = 1 if from_bot else sample["body"]["version"]
        covered.add((event.type_name, version))
        if version == event.type_version:
            assert holds(json.loads(event.encode()), sample["body"])
    assert covered == {
        (event.type_name, version)
        for event in stream.events
        for version in range(1, event.type_version + 1)
    }


class Moved(Event, name="moved", version=3):
    metres: int
    token: Sealed = "sealed text"

    @classmethod
    def upcast(cls, version, data):
        return {"km": data["distance"]} if version == 1 else {"metres": data["km"] * 1000}


def read(version, data):
    body = json.dumps({"type": "moved", "version": version, "data": data}).encode()
    return own_stream("test", "", [Moved]).decode("", body)


def test_old_versions_are_upcast_and_newer_ones_refused():
    assert read(1, {"distance": 2}) == read(2, {"km": 2}) == read(3, {"metres": 2000})
    with pytest.raises(UnknownEvent, match="'moved' version 4"):
        read(4, {"metres": 1})


def test_sealed_fields_are_stored_but_not_shown():
    assert b"sealed text" in Moved(metres=1).encode()
    assert Moved(metres=1).redacted() == {"metres": 1, "token": "[redacted]"}


def test_sealed_text_opens_only_unchanged_with_its_key_and_purpose():
    sealer = Sealer(new_key())
    sealed = sealer.seal("sécret", "model a")
    assert sealer.unseal(sealed, "model a") == "sécret"
    assert sealed != sealer.seal("sécret", "model a")
    for opener, text, purpose in (
        (Sealer(new_key()), sealed, "model a"),
        (sealer, sealed, "model b"),
        (sealer, sealed[:-4], "model a"),
        (sealer, "nonsense!", "model a"),
    ):
        with pytest.raises(CannotUnseal):
            opener.unseal(text, purpose)


def test_the_sealed_format_still_opens():
    sample = json.loads((SAMPLES / "sealed.json").read_text())
    assert Sealer(sample["key"]).unseal(sample["sealed"], sample["purpose"]) == sample["secret"]
