"""Runs a program, and speaks for it to botplane."""

import errno
import logging
import os
import signal
from collections.abc import Sequence
from contextlib import nullcontext
from typing import NoReturn

from ..bot import Bot
from ..retrying import logger
from .output import Relay, reserve_standard_streams
from .program import Ending, Program
from .terminal import pass_on_interrupt


class ProgramBot(Bot):
    @property
    def sends_messages(self) -> bool:
        return self._config.send_messages

    def frozen(self, is_frozen: bool) -> None:
        """Our heartbeats would otherwise vouch for a program that cannot run."""
        if is_frozen:
            self.update(status="ERROR", message="The program is suspended by a signal")
        else:
            self.update(status=None, message=None)

    def ended(self, ending: Ending, output: str) -> None:
        self._last = {
            "status": "STOPPED" if ending.is_clean else "CRASHED",
            "message": self._messages.ending("" if ending.is_clean else output, ending.description),
            "metadata": {"exit_status": ending.status},
            "ping": None,
        }


class _Notes(logging.Handler):
    def __init__(self, relay: Relay) -> None:
        super().__init__()
        self._relay = relay

    def emit(self, record: logging.LogRecord) -> None:
        self._relay.note(record.getMessage())


def run(
    command: Sequence[str],
    bot_id: str | None,
    *,
    grace: float,
    heartbeat_seconds: float,
    is_job: bool,
    warnings: Sequence[str],
    quiet: bool,
) -> NoReturn:
    has_stderr = reserve_standard_streams()
    try:
        ping = "start" if is_job else None
        bot = ProgramBot(bot_id, heartbeat_seconds=heartbeat_seconds, ping=ping)
    except ValueError as error:
        bot, warnings = None, [*warnings, f"{error}. The program runs, but is not reported"]
    relay = Relay(listen=has_stderr and bot is not None and bot.sends_messages)
    logging.getLogger().addHandler(logging.NullHandler() if quiet else _Notes(relay))
    for warning in warnings:
        logger.warning(warning)
    relay.write_notes()

    try:
        program = Program(command, relay, grace, bot.frozen if bot else lambda _: None)
    except OSError as error:
        status = 127 if error.errno == errno.ENOENT else 126
        reason = f"{command[0]} could not be started: {error.strerror} (status {status})"
        relay.note(reason)
        relay.start()
        if bot:
            with bot:
                bot.ended(Ending(status, reason, is_clean=False), "")
        _finish(relay)
        os._exit(status)

    relay.start()
    with bot or nullcontext():
        if bot:
            bot.on("STOP")(lambda _: program.stop())
        ending = program.wait()
        output = relay.last_words()
        if bot:
            bot.ended(ending, output)
    _finish(relay)
    if program.was_interrupted:
        pass_on_interrupt(to_group=program.had_terminal)
    os._exit(ending.status)  # Python's own exit would wait for a name lookup that hangs


def _finish(relay: Relay) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):  # in case nobody reads what is left
        signal.signal(number, signal.SIG_DFL)
    relay.close()
