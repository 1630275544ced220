"""Masking, cutting and the log files, with no process."""

import asyncio

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from botplane.adapters.instances.local import logfile
from botplane.adapters.instances.local.home import Home
from botplane.adapters.instances.local.logfile import SKIPPED, LogFile
from botplane.adapters.instances.local.output import LINE_BYTES, Output

KEY = "sk-very-secret-1234"


def written(chunks, secrets=(KEY,)):
    parts = []
    output = Output(secrets, parts.append)
    for chunk in chunks:
        output.feed(chunk)
    output.finish()
    return b"".join(parts).decode()


def test_a_key_is_masked_wherever_a_read_splits_it():
    data = f"a {KEY}{KEY} z\n".encode()
    results = {written([data[:at], data[at:]]) for at in range(len(data))}
    assert results == {"a ****1234****1234 z\n"}


@settings(max_examples=50)
@given(st.lists(st.text("ab", min_size=1, max_size=7), max_size=3), st.lists(st.text("ab\n")))
def test_how_output_is_split_makes_no_difference(secrets, texts):
    chunks = [text.encode() for text in [*texts, "\n"]]
    assert written(chunks, secrets) == written([b"".join(chunks)], secrets)


def test_no_part_of_a_key_shows_at_the_cut_of_a_long_line():
    for room in range(1, len(KEY) + 1):
        start = "x" * (LINE_BYTES - room)
        line = f"{start}{KEY}{'y' * 50}\nnext\n".encode()
        expected = f"{start}****1234{'y' * 50}"[:LINE_BYTES] + "\nnext\n"
        assert written([line[:LINE_BYTES], line[LINE_BYTES:]]) == expected


@pytest.mark.parametrize(
    ("secrets", "printed", "logged"),
    [
        ([KEY], KEY[:-1], "****\n"),
        ([KEY], "it works", "it works\n"),
        ([KEY, f"{KEY}-longer"], f"{KEY}-longer {KEY}", "****nger ****1234\n"),
        (["first\nsecond\n"], "first\nsecond\n", "****cond\n"),
        (["abcd", ""], "an abcd\r\n", "an ****\n"),
    ],
)
def test_unusual_keys_and_endings_are_masked_too(secrets, printed, logged):
    assert written([printed.encode()], secrets) == logged


def test_invalid_utf8_is_replaced_and_no_character_is_cut_in_two():
    assert written([b"a\xff\xc3", b"\xa9\n"]) == "a\ufffd\xe9\n"
    assert written([b"\xff" * LINE_BYTES]) == "\ufffd" * (LINE_BYTES // 3) + "\n"


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setattr(logfile, "FILE_BYTES", 40)
    monkeypatch.setattr(logfile, "_BLOCK_BYTES", 16)
    home = Home(tmp_path, 1, "bot-a")
    home.create()
    return home


def fill(log, numbers):
    lines = [f"{number:03}" for number in numbers]
    for line in lines:
        log.append(f"{line}\n".encode())
    return lines


async def test_the_tail_reaches_across_the_rotation_and_no_further(home):
    kept = fill(LogFile(home), range(27))[10:]
    for tail in range(20):
        lines = [line async for line in LogFile(home).lines(tail, follow=False)]
        assert lines == (kept[-tail:] if tail else [])


async def test_a_follower_gets_each_line_once_across_rotations(home):
    log = LogFile(home)
    fill(log, range(3))
    lines = log.lines(0, follow=True)
    for start in range(3, 80, 7):
        waiting = asyncio.ensure_future(anext(lines))
        await asyncio.sleep(0)
        expected = fill(log, range(start, start + 7))
        assert [await waiting] + [await anext(lines) for _ in range(6)] == expected


async def test_a_reader_that_falls_behind_is_told_and_goes_on(home):
    log = LogFile(home)
    lines = log.lines(0, follow=True)
    kept = fill(log, range(45))[30:]
    log.end()
    assert [line async for line in lines] == [SKIPPED, *kept]


async def test_a_follower_goes_on_when_the_file_is_deleted(home):
    log = LogFile(home)
    fill(log, range(3))
    lines = log.lines(0, follow=True)
    home.log.unlink()
    log.append(b"after\n")
    assert await anext(lines) == "after"


async def test_half_a_line_left_by_a_crash_is_not_joined_to_the_next(home):
    home.log.write_bytes(b"hal")
    log = LogFile(home)
    log.append(b"next\n")
    assert [line async for line in log.lines(5, follow=False)] == ["hal", "next"]
