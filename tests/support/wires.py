"""The wire log, as a test adds to it and asks about it."""

import itertools
import json
from time import monotonic

from tests.support import checker
from tests.support.checker import terms
from tests.support.checker.parts import Decoder, is_write

#: Seconds that a daemon on a real machine may take to act on what it has seen.
REACTION = 0.25
#: Seconds for which a call on a real machine may wait for no reason that the log shows. Only the
#: virtual clock can hold promise 7 tightly, for a busy machine can delay anything.
PATIENCE = 60.0
#: The methods whose calls are logged.
LOGGED = {
    *("SetVoltage", "Enable", "Disable", "Hold", "UpdateHold", "Release", "ClearFault"),
    *("SetRegulationMode", "SetFaultResponse", "SetEcoMode", "GetStatus"),
    *("ApplyProfile", "Reload", "PrepareForSleep", "PrepareForShutdown"),
    "DisableWithDependants",
}

ON_THE_WIRES = {
    *("i2c", "pwm", "select", "enable", "output", "power_good", "fault_flag", "latch"),
    *("clock", "ceiling", "inject", "remove"),
}


class Log:
    """Kept in memory."""

    def __init__(self, now, reaction=REACTION, patience=PATIENCE, sensor_age=terms.SENSOR_AGE):
        self.now, self.sensor_age = now, sensor_age
        self._times = {"reaction": reaction, "patience": patience}
        self._entries, self._ids = [], itertools.count()

    def everything(self):
        return self._entries

    def add(self, entry):
        self._entries.append(entry)

    def note(self, kind, **fields):
        self.add({"time": self.now(), "kind": kind, **fields})

    def board(self, config_text, **fields):
        self.note("board", **terms.of_board(config_text, self.sensor_age), **self._times, **fields)

    def call(self, client, rail, member, args):
        """Note a call. Gives the function that notes its result, or else its error."""
        if member not in LOGGED:
            return lambda result=None, error=None, message="": None
        number = next(self._ids)
        self.note("call", id=number, client=client, rail=rail, member=member, args=list(args))

        def answered(result=None, error=None, message=""):
            outcome = {"error": error, "message": message} if error else {"result": result}
            self.note("reply", id=number, **outcome)

        return answered

    def entries(self, rail=None, kind=None, since=0.0):
        return [
            entry
            for entry in self.everything()
            if rail in (None, entry.get("rail"))
            and entry["kind"] in ([kind] if kind else ON_THE_WIRES)
            and entry["time"] >= since
        ]

    def writes(self, rail=None, since=0.0):
        """The bytes of each write, whether or not the chip took it."""
        return [e["write"] for e in self.entries(rail, "i2c", since) if is_write(e)]

    def voltages(self, rail, since=0.0):
        """The whole millivolts of each voltage write that the part took."""
        decoder, decoded = None, []
        for entry in self.everything():
            if entry["kind"] == "board" and rail in entry["rails"]:
                decoder = decoder or Decoder(entry["rails"][rail])
                decoder.terms = entry["rails"][rail]
            elif decoder and entry.get("rail") == rail:
                decoded.append((entry, decoder.follow(entry)))
        return [v // 1000 for e, v in decoded if v and e.get("taken", True) and e["time"] >= since]

    def ceilings(self, clock, since=0.0):
        """The megahertz of each ceiling that the daemon wrote."""
        written = [e for e in self.entries(None, "ceiling", since) if e["by"] == "daemon"]
        return [e["frequency"] // 1_000_000 for e in written if e["clock"] == clock]

    def switches(self, since=0.0):
        """Each change of an enable line, such as "tuner low"."""
        return [f"{e['rail']} {e['drive']}" for e in self.entries(None, "enable", since)]

    def output(self, rail):
        """The millivolts that the chip puts out now."""
        last = self.entries(rail, "output")[-1]
        return round(last["voltage"] / 1000) * last["on"]

    def violations(self):
        return checker.violations(self.everything())


class WireLog(Log):
    """In the file that the simulator writes to."""

    def __init__(self, path):
        super().__init__(monotonic)
        self.path = path
        self.path.touch()
        self._offset = 0

    def add(self, entry):
        with open(self.path, "a") as file:
            file.write(json.dumps(entry) + "\n")

    def everything(self):
        with open(self.path, "rb") as file:
            file.seek(self._offset)
            *lines, unfinished = file.read().split(b"\n")
            self._offset = file.tell() - len(unfinished)
        if lines:
            # A kill can tear an entry, and then the next one follows on the same line.
            self._entries += (json.loads(line[line.rindex(b'{"time"') :]) for line in lines)
            self._entries.sort(key=lambda entry: entry["time"])
        return self._entries
