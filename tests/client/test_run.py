"""`botplane run`. Terminals, supervisors and outages are in tests/stress/test_run.py."""

import os
import signal
import subprocess

import pytest

from botplane.client import Config
from botplane.client.messages import Messages
from tests.support.server import alive
from tests.support.wrapped import Wrapped, printed_processes, python, sh


@pytest.fixture
def bot(server):
    return Wrapped(server)


def test_every_byte_passes_and_a_good_end_is_a_stop(bot):
    data = os.urandom(3_000_000)
    assert bot.run(["tee", "/dev/stderr"], input=data) == (0, data, data)
    assert bot.shown("stopped")["message"] == "The program exited with status 0"


def test_output_in_the_same_pipe_does_not_bury_the_error(bot):
    status, out, _ = bot.run(sh("echo refused >&2; seq 200; exit 1"), stderr=subprocess.STDOUT)
    (lines := out.decode().split()).remove("refused")
    assert (status, lines) == (1, [str(number) for number in range(1, 201)])
    assert bot.shown("failing")["message"] == "refused\nThe program exited with status 1"


def test_a_failure_gives_the_status_and_the_last_errors_masked(bot):
    bot.environment["EXCHANGE_SECRET"] = secret = "c0ffee-0123456789-abcdef"
    script = """seq 50000 >&2; echo result
        printf '\\033[31mrefused\\033[0m %s at https://x.example/a?sig=1\\n' $EXCHANGE_SECRET >&2
        printf '\\377\\0' >&2; exit 3"""
    status, out, err = bot.run(sh(script))
    assert (status, out, secret.encode() in err) == (3, b"result\n", True)
    assert bot.shown("failing")["message"].splitlines()[-4:] == [
        "50000",
        "refused [masked] at https://x.example/a?[masked]",
        "\ufffd\\x00",
        "The program exited with status 3",
    ]


def test_a_missing_program_is_127_and_is_reported(bot):
    status, _, err = bot.run(["no-such-program"])
    assert status == 127
    assert err.decode() == f"botplane: {bot.shown('failing')['message']}\n"
    assert b"no-such-program could not be started: No such file" in err


def test_stop_is_completed_once_every_process_is_gone(bot):
    script = """sleep 600 & a=$!; setsid sleep 600 & b=$!
        (trap '' TERM; sh -c 'echo $0 $$; exec sleep 600' "$$ $a $b") & wait"""
    with bot.start(sh(script), "--grace", "0.5") as process, printed_processes(process) as all_four:
        bot.shown("healthy")
        assert bot.answer_to("FLATTEN") == ("FAILED", "This bot has no handler for FLATTEN")
        assert all(map(alive, all_four))
        status, reason = bot.answer_to("STOP")
        assert not any(map(alive, all_four))
        assert (status, process.wait(20)) == ("COMPLETED", 143)
    assert "did not end what it left running within 0.5 s" in reason
    bot.shown("stopped")


def test_signals_are_forwarded_and_nothing_is_held_back(bot):
    code = """
import os, signal, time
signal.signal(signal.SIGUSR1, lambda *_: os.write(2, b"reloaded"))
os.write(2, b"ready")
time.sleep(600)"""
    with bot.start(python(code)) as process:
        assert process.stderr.read(5) == b"ready"
        process.send_signal(signal.SIGUSR1)
        assert process.stderr.read(8) == b"reloaded"
        process.terminate()
        assert process.wait(20) == 143
    bot.shown("stopped")


def test_a_bad_setting_is_named_and_the_program_runs(bot):
    bot.environment |= {"BOTPLANE_URL": "nonsense", "BOTPLANE_STOP_GRACE_SECONDS": "soon"}
    status, out, err = bot.run(sh("echo ran; printf own >&2; exit 7"))
    assert (status, out, err[-4:]) == (7, b"ran\n", b"\nown")
    assert b"BOTPLANE_URL must" in err
    assert b"BOTPLANE_STOP_GRACE_SECONDS must" in err


def test_a_long_last_line_keeps_its_ends_and_the_status():
    message = Messages(Config(url="http://127.0.0.1:9")).ending(f"a{'é' * 5000}z\n\n", "status 1")
    assert len(message.encode()) <= 1024
    assert (message[:2], message[-11:]) == ("aé", "éz\nstatus 1")
