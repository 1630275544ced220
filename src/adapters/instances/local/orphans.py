"""Finds and kills the processes that outlived their reaper.

A pid alone proves nothing, for it may have been reused. A process is an instance's if it carries
the instance's marks in its environment, or if it is in the recorded session and that session still
has a marked process or its first leader.
"""

import json
import os
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from .home import Home, private

_SECONDS = 5


def record(home: Home, leader: int) -> None:
    with suppress(psutil.Error, OSError):
        entry = [str(home.path.resolve()), leader, psutil.Process(leader).create_time()]
        with open(home.process_record, "w", opener=private) as file:
            json.dump(entry, file)


def kill_orphans(homes: Sequence[Home]) -> None:
    if not homes:
        return
    configs = {home.path.resolve() / home.config.name for home in homes}
    sessions = dict(entry for home in homes if (entry := _recorded(home)))
    proven: set[int] = set()
    deadline = time.monotonic() + _SECONDS
    while orphans := _find(configs, sessions, proven):
        if time.monotonic() > deadline:
            raise OSError(f"its earlier process {orphans[0].pid} cannot be killed")
        for process in orphans:
            with suppress(psutil.Error):
                process.kill()
        time.sleep(0.01)
    for home in homes:
        home.process_record.unlink(missing_ok=True)


def _recorded(home: Home) -> tuple[int, float] | None:
    """The session's id and its leader's start, unless the folder is only a copy."""
    with suppress(OSError, ValueError):
        match json.loads(home.process_record.read_bytes()):
            case [str(path), int(leader), float(start)] if Path(path) == home.path.resolve():
                return leader, start
    return None


def _find(configs: set[Path], sessions: dict[int, float], proven: set[int]) -> list[psutil.Process]:
    alive = []
    for pid in set(psutil.pids()) - {os.getpid()}:
        with suppress(psutil.Error, OSError):
            process, session = psutil.Process(pid), os.getsid(pid)
            marked = _is_marked(process, configs)
            if session in sessions and (marked or sessions.get(pid) == process.create_time()):
                proven.add(session)
            if process.status() != psutil.STATUS_ZOMBIE:
                alive.append((process, session, marked))
    return [process for process, session, marked in alive if marked or session in proven]


def _is_marked(process: psutil.Process, configs: set[Path]) -> bool:
    with suppress(psutil.Error, OSError, KeyError):
        environment = process.environ()
        config, home = Path(environment["BOTPLANE_CONFIG"]), Path(environment["HOME"])
        return config.parent == home and home.resolve() / config.name in configs
    return False
