"""Passes on a program's standard error as it comes, and remembers the end of it."""

import os
import select
import stat
import termios
import threading
from collections import deque
from contextlib import suppress
from pathlib import Path

KEPT_BYTES = 16_384
_STDOUT, _STDERR = 1, 2
_CHUNK, _CHUNKS_IN_A_PIPE = 65_536, 256
_OUTPUT_MODES = 1


class Relay:
    """`stdout` and `stderr` are what to give the program, where None means our own.

    On a terminal both go through the relay, or a prompt could overtake the line before it.
    Elsewhere the output does not, as a buffer of it that is flushed last would bury the error.
    """

    def __init__(self, *, listen: bool) -> None:
        self.stdout: int | None = None
        self.stderr: int | None = None
        self._source: int | None = None
        self._is_terminal = listen and os.isatty(_STDERR)
        if listen:
            self._source, self.stderr = _terminal() if self._is_terminal else os.pipe()
            self.stdout = self.stderr if self._is_terminal and _lead_to_one_place() else None
            os.set_blocking(self._source, False)
        self._modes = termios.tcgetattr(_STDERR) if self._is_terminal else []
        self._woken, self._wake = os.pipe()
        os.set_blocking(self._wake, False)
        self._lock = threading.Lock()
        self.resize()
        self._kept = b""
        self._unwritten: deque[bytes] = deque()
        self._notes: deque[bytes] = deque(maxlen=20)
        self._mid_line = self._closing = False
        self._thread = threading.Thread(target=self._run, name="botplane relay", daemon=True)

    def start(self) -> None:
        """Once the program has its copies. Ours would hide that it has closed a pipe."""
        if self.stderr is not None:
            os.close(self.stderr)
        with Path(os.devnull).open("r+b") as nothing:
            for fd in (0, _STDOUT):
                os.dup2(nothing.fileno(), fd)
        self._thread.start()

    def note(self, text: str) -> None:
        """A line of our own. It waits for the end of the program's line, and never blocks."""
        self._notes.append(f"botplane: {text}\n".encode(errors="backslashreplace"))
        self._alert()

    def write_notes(self) -> None:
        while self._notes:
            self._write(b"\n" * self._mid_line + self._notes.popleft())

    def resize(self) -> bool:
        """Gives the program's terminal the size of ours. Returns whether that changed it."""
        with self._lock, suppress(termios.error, OSError):
            if self._is_terminal and self._source is not None:
                before, size = map(termios.tcgetwinsize, (self._source, _STDERR))
                termios.tcsetwinsize(self._source, size)
                return size != before
        return False

    def last_words(self) -> str:
        """Once the program has ended. It waits neither for our reader nor for other writers."""
        for _ in range(_CHUNKS_IN_A_PIPE):
            if not self._read():
                break
        self._alert()
        kept = self._kept
        if len(kept) == KEPT_BYTES:  # its first word may be the rest of a secret
            kept = b"".join((b"." + kept).split(maxsplit=1)[1:])
        return kept.decode(errors="replace")

    def close(self) -> None:
        """Waits until all is written, as the program would have had to."""
        self._closing = True
        self._alert()
        self._thread.join()

    def _alert(self) -> None:
        with suppress(BlockingIOError):
            os.write(self._wake, b".")

    def _run(self) -> None:
        while True:
            closing = self._closing
            while self._unwritten:
                self._write(self._unwritten.popleft())
            if closing or not self._mid_line:
                self.write_notes()
            if closing:
                return
            self._wait()
            self._read()

    def _wait(self) -> None:
        poll = select.poll()
        poll.register(self._woken, select.POLLIN)
        if (source := self._source) is not None:
            poll.register(source, select.POLLIN)
            if stat.S_ISFIFO(os.fstat(_STDERR).st_mode):
                poll.register(_STDERR, 0)  # which still tells when its reader has gone
        ready = dict(poll.poll())
        if self._woken in ready:
            os.read(self._woken, _CHUNK)
        if _STDERR in ready:
            self._hang_up()

    def _read(self) -> bool:
        with self._lock:
            if self._source is None:
                return False
            try:
                chunk = os.read(self._source, _CHUNK)
            except BlockingIOError:
                return False
            except OSError:  # how a terminal says that it has no writers left
                chunk = b""
            if self._is_terminal:
                self._copy_modes(self._source)
            self._kept = (self._kept + chunk)[-KEPT_BYTES:]
            self._unwritten.append(chunk)
        if not chunk:
            self._hang_up()
        return bool(chunk)

    def _copy_modes(self, source: int) -> None:
        """curses sets the keyboard's modes by way of its output."""
        with suppress(termios.error):
            modes = termios.tcgetattr(source)
            modes[_OUTPUT_MODES] = self._modes[_OUTPUT_MODES]
            if modes != self._modes:
                self._modes = modes
                termios.tcsetattr(_STDERR, termios.TCSANOW, modes)

    def _write(self, data: bytes) -> None:
        while data:
            try:
                written = os.write(_STDERR, data)
            except BlockingIOError:
                select.select([], [_STDERR], [])
            except ConnectionError:
                return self._hang_up()
            except OSError:  # a full disk may pass, and is no reason to end the program
                return None
            else:
                self._mid_line, data = data[written - 1 : written] != b"\n", data[written:]
        return None

    def _hang_up(self) -> None:
        """From now on the program's writes meet a closed pipe."""
        with self._lock:
            if self._source is not None:
                os.close(self._source)
                self._source = None


def reserve_standard_streams() -> bool:
    """Keeps our own files off any that are closed. Returns whether standard error is open."""
    while (fd := os.open(os.devnull, os.O_RDWR)) <= _STDERR:
        pass  # it stays open here, and is closed in the program
    os.close(fd)
    return os.get_inheritable(_STDERR)


def _lead_to_one_place() -> bool:
    return os.path.samestat(os.fstat(_STDERR), os.fstat(_STDOUT))


def _terminal() -> tuple[int, int]:
    """Like ours, so that the program keeps its colours, except that it changes no byte."""
    ours, theirs = os.openpty()
    modes = termios.tcgetattr(_STDERR)
    modes[_OUTPUT_MODES] &= ~termios.OPOST
    termios.tcsetattr(theirs, termios.TCSANOW, modes)
    return ours, theirs
