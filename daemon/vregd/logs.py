"""The daemon's log. A thread writes it, because a console or the journal can be slow or hang."""

import contextlib
import logging
import os
import sys
import threading
from queue import SimpleQueue

from vregd.linux import systemd
from vregd.text import printable

BACKLOG = 2000  # entries
EXIT_TIMEOUT = 2.0  # seconds to wait at exit for the last entries to be written


class _OneLine(logging.Formatter):
    """Escapes control characters, so that quoted text cannot forge an entry or drive a terminal."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(record.message)


class _Relay(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._queue: SimpleQueue[logging.LogRecord | None] = SimpleQueue()
        self._dropped = 0
        self._counting = threading.Lock()
        self._formatter = _OneLine()
        self._write = systemd.journal_writer() or _to_stderr
        self._thread = threading.Thread(target=self._serve, name="log", daemon=True)
        self._thread.start()

    def emit(self, record: logging.LogRecord) -> None:
        if self._queue.qsize() >= BACKLOG:
            with self._counting:
                self._dropped += 1
            return
        if self._dropped:
            self._report_drops()
        self._queue.put(record)

    def _report_drops(self) -> None:
        with self._counting:
            count, self._dropped = self._dropped, 0
        if count:
            news = f"{count} entries were dropped, for the log was not being read"
            self._queue.put(logging.makeLogRecord({"msg": news, "levelno": logging.WARNING}))

    def close(self) -> None:
        self._queue.put(None)
        self._thread.join(EXIT_TIMEOUT)

    def _serve(self) -> None:
        while record := self._queue.get():
            with contextlib.suppress(OSError):
                self._write(self._formatter.format(record), record)
            if self._dropped and self._queue.empty():  # there may never be another entry
                self._report_drops()


def _to_stderr(text: str, record: logging.LogRecord) -> None:
    # Bypass sys.stderr: a stuck write would hold its lock, and block the interpreter's exit.
    os.write(2, f"{text}\n".encode(sys.stderr.encoding, "backslashreplace"))


def start(level: str) -> None:
    logging.logThreads = logging.logProcesses = logging.logMultiprocessing = False
    logging._srcfile = None  # the documented way not to walk the stack for each message
    logging.basicConfig(level=level.upper(), handlers=[_Relay()], force=True)
