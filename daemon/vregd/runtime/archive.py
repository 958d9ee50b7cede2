"""All of a board's records. A change to several of them is atomic.

Such a change first goes into the journal, in a single write. If the daemon dies before it has
emptied the journal, the next daemon prefers the journal's entries to the records.
"""

import zlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from vregd import names
from vregd.config.model import RailConfig
from vregd.core import memory
from vregd.core.memory import BoardRecord, Found, RailRecord, StepRecord
from vregd.runtime.records import Record, Store

STEP_SUFFIX = ".step"
LONGEST_STEM = 255 - len(".rail.new")


class Journal(NamedTuple):
    rails: dict[str, RailRecord]
    board: BoardRecord | None


_EMPTY = Journal({}, None)


def file_name(name: str, suffix: str) -> str:
    """The file name for a rail or a shared line, shortened with a checksum if it is too long.

    A shared line is named after its GPIO chip's path, which can exceed the limit for a file name.
    """
    stem = names.escape(name)
    if len(stem) > LONGEST_STEM:
        stem = f"{stem[: LONGEST_STEM - 9]}-{zlib.crc32(stem.encode()):08x}"
    return stem + suffix


class Archive:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._journal = store.record("journal", Journal)
        self._unfinished = self._journal.load() or _EMPTY
        self._records: dict[str, Record[Any]] = {"": store.record("board", BoardRecord)}
        self._wanted: dict[str, object] = {}  # the `wanted` field last saved for each rail
        stored: BoardRecord | None = self._records[""].load()
        self.board = self._unfinished.board or stored or BoardRecord()

    def open(self, config: RailConfig) -> tuple[Found, Record[StepRecord] | None]:
        """Load a rail's saved state. For a write-only chip, also return its step record."""
        bus, enable, control = config.bus, config.enable_gpio, config.part.control
        hardware = {"chip": config.part.name, "adapter": bus and bus.identity}
        # These keys join the tag only if they are set, so existing records of other parts still
        # match.
        more = {
            "variant": config.variant,
            "bank": config.bank,
            "pwm": config.pwm and config.pwm.identity,
            "select": [line.identity for line in config.select_gpios] or None,
            "regulator": config.regulator,
        }
        record = self._records[config.name] = self._store.record(
            file_name(config.name, ".rail"),
            RailRecord,
            **hardware,
            address=config.address,
            enable=enable and enable.identity,
            **{key: value for key, value in more.items() if value is not None},
        )
        saved = record.load(lambda found: memory.is_possible(config, found))
        newer = self._unfinished.rails.get(config.name)
        if saved and newer and memory.is_possible(config, newer):
            saved = newer
        if not bus or not control or control.readable:
            return Found(saved, None, record.corrupt), None

        step_file = f"{zlib.crc32(bus.identity.encode()):08x}-{config.address:02x}{STEP_SUFFIX}"
        steps = self._store.record(step_file, StepRecord, **hardware, address=config.address)
        step = steps.load(lambda found: memory.is_possible_step(config, found))
        if not (step or saved or steps.corrupt or record.corrupt):
            # Create the step record at once, so that a later daemon knows that a missing one was
            # lost.
            steps.save(step := memory.UNWRITTEN)
        return Found(saved, step, record.corrupt), steps

    def close(self, name: str) -> None:
        """Close a rail's record, but keep the file, so a rail that is added again is not new."""
        self._records.pop(name).close()
        self._wanted.pop(name, None)

    def keep_steps(self, kept: Iterable[Record[StepRecord]]) -> None:
        """Delete every step record that is not in `kept`, because it would go stale."""
        self._store.remove_others(STEP_SUFFIX, (record.path for record in kept))

    def save(self, records: Mapping[str, Any]) -> None:
        """Save records, keyed by rail name, or by "" for the board's record.

        The journal is used only if the change spans several records: the board's, or those of rails
        whose `wanted` has changed.
        """
        if self._unfinished.board and "" not in records:
            records = {**records, "": self._unfinished.board}
        rails = {name: record for name, record in records.items() if name}
        altered = sum(self._wanted.get(n, r.wanted) != r.wanted for n, r in rails.items())
        if altered + ("" in records) > 1:
            self._unfinished = Journal(rails, records.get(""))
            self._journal.save(self._unfinished)
        for name, record in records.items():
            self._records[name].save(record)
            if name:
                self._wanted[name] = record.wanted
        if self._unfinished != _EMPTY:
            self._unfinished = _EMPTY
            self._journal.save(_EMPTY)
