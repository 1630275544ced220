"""`botplane run` among pipes, terminals, supervisors and outages."""

import os
import re
import select
import shlex
import signal
import socket
import subprocess
import termios
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta

import psutil
import pytest

from tests.support.bots import AlertingServer
from tests.support.programs import needs
from tests.support.server import NOWHERE, alive, bot_path
from tests.support.waiting import eventually
from tests.support.wrapped import Wrapped, printed_processes, python, sh


@pytest.fixture(scope="module")
def alerting(tmp_path_factory):
    with AlertingServer(tmp_path_factory.mktemp("run"), BOTPLANE_STOP_GRACE_SECONDS=1) as server:
        yield server.start()


@pytest.fixture
def bot(alerting):
    return Wrapped(alerting)


@pytest.mark.parametrize(
    ("on_sigterm", "status", "reason"),
    [
        ("exit 1", 1, "The program exited with status 1"),
        ("", 137, "SIGTERM did not end it within 1.5 s, so SIGKILL did"),
    ],
)
def test_no_incident_follows_a_stop(alerting, bot, on_sigterm, status, reason):
    bot.environment["BOTPLANE_STOP_GRACE_SECONDS"] = "1.5"
    script = f"trap '{on_sigterm}' TERM; sleep 600 & echo $$ $!; wait"
    with bot.start(sh(script)) as process, printed_processes(process) as both:
        bot.shown("healthy")
        answer = bot.answer_to("STOP")
        graced = datetime.now(UTC) + timedelta(seconds=1)
        assert not any(map(alive, both))
        assert (answer[0], reason in answer[1], process.wait(20)) == ("COMPLETED", True, status)
    bot.shown("stopped")
    eventually(lambda: datetime.now(UTC) > graced)
    alerting.flush_detector()
    assert alerting.incidents(bot.id) == []


def test_a_stop_that_ends_nothing_fails_and_the_program_is_still_reported(alerting, bot):
    deaf = """
from botplane.client import cli
from botplane.client.running import processes, program
processes.Processes.signal_group = lambda *_: None  # as if it were another user's
program.KILL_SECONDS = 0.1
cli.main()"""
    bot.launcher = [*python(deaf), "run"]
    with bot.start(["cat"], "--grace", "0") as process:
        bot.shown("healthy")
        status, reason = bot.answer_to("STOP")
        assert (status, "outlived SIGKILL" in reason) == ("FAILED", True)
        alerting.await_open(bot.id, "command_unheeded")
        assert process.poll() is None
        bot.shown("healthy")


def test_sigterm_also_reaches_what_has_left_the_group(bot):
    program = sh("setsid sh -c 'echo $$; exec sleep 600' & wait")
    with bot.start(program, "--grace", "600") as process, printed_processes(process) as [detached]:
        process.terminate()
        assert (process.wait(20), alive(detached)) == (143, False)


def test_a_supervisor_that_restarts_a_failing_program_shows_a_crash_loop(alerting, bot):
    for _ in range(3):
        assert bot.run(sh("echo no margin >&2; kill -KILL $$"))[0] == 137
    [incident] = alerting.await_open(bot.id, "crash_loop")
    assert "no margin The program was ended by SIGKILL" in incident["summary"]


def test_a_job_is_due_again_after_each_run_and_may_not_hang(alerting, bot):
    alerting.admin.put(bot_path(bot.id), json={}).raise_for_status()
    assert bot.run(["false"], "--job")[0] == 1
    alerting.await_open(bot.id, "bot_failing")
    assert bot.run(["true"], "--job")[0] == 0
    alerting.await_open(bot.id)

    schedule = bot_path(bot.id, "/schedule")
    alerting.admin.put(schedule, json={"every_seconds": 1, "grace_seconds": 0}).raise_for_status()
    alerting.await_open(bot.id, "stale_bot")
    alerting.admin.put(schedule, json={"every_seconds": 3600, "grace_seconds": 1})
    alerting.await_open(bot.id)
    with bot.start(["cat"], "--job") as process:
        alerting.await_open(bot.id, "stale_bot")
        process.stdin.close()
        alerting.await_open(bot.id)


def test_a_suspended_program_is_not_vouched_for(bot):
    with bot.start(sh("echo $$; exec cat")) as process, printed_processes(process) as [program]:
        program.suspend()
        assert "suspended" in bot.shown("failing")["message"]
        program.resume()
        bot.shown("healthy")


def test_what_the_program_leaves_behind_is_ended_though_it_holds_the_pipes(bot):
    script = "sleep 600 & a=$!; setsid sleep 600 & echo $a $!; read _; (sleep 0.1; echo late >&2) &"
    with bot.start(sh(script)) as process, printed_processes(process) as both:
        assert process.communicate(b"\n", timeout=20) == (b"", b"late\n")
        assert (process.returncode, any(map(alive, both))) == (0, False)


def test_the_program_does_not_outlive_a_killed_botplane_run(bot):
    program = sh("sleep 600 & echo $$ $!; wait")
    with bot.start(program) as process, printed_processes(process) as both:
        os.killpg(process.pid, signal.SIGKILL)
        eventually(lambda: not any(map(alive, both)))


@pytest.mark.parametrize("stream", ["stdout", "stderr"])
def test_a_closed_pipe_ends_the_writer_as_it_would_have(bot, stream):
    with bot.start(sh("exec yes" if stream == "stdout" else "exec yes >&2")) as process:
        assert getattr(process, stream).read(2) == b"y\n"
        getattr(process, stream).close()
        assert process.wait(20) == 128 + signal.SIGPIPE


def test_a_stalled_reader_does_not_hold_up_stop_and_loses_no_byte(bot):
    program = sh("head -c 100000 /dev/zero >&2; echo $$; exec sleep 600")
    with bot.start(program) as process, printed_processes(process):
        bot.shown("healthy")
        assert bot.answer_to("STOP")[0] == "COMPLETED"
        bot.shown("stopped")
        assert process.stderr.read() == bytes(100_000)


@needs("bash")
def test_the_program_inherits_what_it_would_have(bot):
    look = sh(
        "env | grep -v ^_= | sort; grep ^Sig[IB] /proc/self/status; ls /proc/self/fd; echo 3 >&3"
    )
    bot.environment = {
        k: v for k, v in bot.environment.items() if not k.startswith(("LC_", "LANG"))
    }

    def seen(command):
        script = f"trap '' HUP; exec {shlex.join(command)} 3>&1 <&- 2>&-"
        return subprocess.check_output(["bash", "-c", script], env=bot.environment, timeout=60)

    assert seen(bot.line(look)) == seen(look)


def test_files_are_run_as_a_shell_runs_them(bot, tmp_path):
    (script := tmp_path / "script").write_text('echo "$@"')
    assert bot.run([script])[0] == 126
    script.chmod(0o755)
    assert bot.run([script, "--id", "--", "--help"])[:2] == (0, b"--id -- --help\n")


def test_with_messages_off_only_the_status_is_sent(bot):
    bot.environment["BOTPLANE_SEND_MESSAGES"] = "false"
    assert bot.run(sh("echo private >&2; exit 4")) == (4, b"", b"private\n")
    shown = bot.shown("failing")
    assert (shown["message"], shown["metadata"]) == (None, {"exit_status": 4})


@pytest.mark.parametrize("trouble", ["unreachable", "hanging", "refusing"])
def test_trouble_with_botplane_leaves_the_program_alone(bot, trouble):
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        bot.environment |= {
            "unreachable": {"BOTPLANE_URL": NOWHERE},
            "hanging": {"BOTPLANE_URL": f"http://127.0.0.1:{deaf.getsockname()[1]}"},
            "refusing": {"BOTPLANE_INGEST_TOKEN": "wrong"},
        }[trouble]
        ran = bot.run(sh("cat; echo own >&2; exit 5"), "--quiet", input=b"in")
    assert ran == (5, b"in", b"own\n")


def test_a_warning_waits_for_the_end_of_the_programs_line(bot):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        bot.environment["BOTPLANE_URL"] = f"http://127.0.0.1:{listener.getsockname()[1]}"
        with bot.start(sh("printf half >&2; read _; echo ' a line' >&2; cat")) as process:
            assert process.stderr.read(4) == b"half"
            for _ in range(4):  # by then one request has failed, and been tried again
                listener.accept()[0].close()
            os.write(process.stdin.fileno(), b"\n")
            assert process.stderr.readline() == b" a line\n"
            assert b"botplane is unavailable" in process.stderr.readline()


class Keyboard:
    def __init__(self, fd):
        self._fd, self._unread = fd, b""

    def type(self, text):
        os.write(self._fd, text.encode())

    def resize(self, rows, columns):
        termios.tcsetwinsize(self._fd, (rows, columns))

    def sees(self, pattern):
        while not (found := re.search(pattern.encode(), self._unread, re.DOTALL)):
            assert select.select([self._fd], [], [], 30)[0], self._unread
            self._unread += os.read(self._fd, 4096)
        self._unread = self._unread[found.end() :]
        return found


@contextmanager
def interactive_shell(bot):
    ours, theirs = os.openpty()
    command = ["setsid", "--ctty", "bash", "--norc", "--noediting", "+o", "history", "-i"]
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    with subprocess.Popen(command, env=bot.environment | {"PS1": "ready> "}, **streams) as shell:
        os.close(theirs)
        try:
            (keyboard := Keyboard(ours)).sees("ready> ")
            yield keyboard
        finally:
            for each in psutil.Process(shell.pid).children(recursive=True):
                each.kill()
            shell.kill()
            os.close(ours)


ECHO = """
import os, sys
print('terminals', *map(os.isatty, range(3)), os.getpid(), file=sys.stderr)
for line in sys.stdin: print(line.upper(), end='', flush=True)
"""


@needs("bash", "setsid")
@pytest.mark.parametrize("form", ["{}", "bash -c '{}; echo went $((1 + 1))'"])
def test_on_a_terminal_it_reads_suspends_and_is_interrupted(bot, tmp_path, form):
    (tmp_path / "echo.py").write_text(ECHO)
    line = form.format(" ".join(bot.line([python("")[0], str(tmp_path / "echo.py")])))
    with interactive_shell(bot) as keyboard:
        keyboard.type(f"{line}\none\n")
        program = psutil.Process(int(keyboard.sees(r"terminals True True True (\d+)\r\n")[1]))
        keyboard.sees("ONE\r\n")
        keyboard.type("\x1a")
        keyboard.sees("Stopped.*ready> ")
        assert program.status() == psutil.STATUS_STOPPED
        keyboard.type("fg\ntwo\n")
        keyboard.sees("TWO\r\n")
        keyboard.type("\x03")
        assert b"went 2" not in keyboard.sees("KeyboardInterrupt.*ready> ")[0]
        keyboard.type("echo status $?\n")
        keyboard.sees("status 130")
    bot.shown("stopped")


@needs("bash", "setsid")
def test_a_full_screen_program_gets_single_keys_and_its_failure_is_reported(bot):
    code = "import sys, tty; tty.setcbreak(1); print('press' * 2); exit('key ' + sys.stdin.read(1))"
    with interactive_shell(bot) as keyboard:
        keyboard.type(shlex.join(bot.line(python(code))) + "\n")
        keyboard.sees("presspress")
        keyboard.type("q")
        assert "key q\n" in bot.shown("failing")["message"]


@needs("bash", "setsid")
def test_the_program_follows_the_size_of_the_window(bot):
    script = "trap 'stty size <&1' WINCH; stty size <&1; while :; do sleep 0.05; done"
    with interactive_shell(bot) as keyboard:
        keyboard.resize(31, 97)
        keyboard.type(shlex.join(bot.line(sh(script))) + "\n")
        keyboard.sees("31 97")
        keyboard.resize(42, 123)
        keyboard.sees("42 123")
