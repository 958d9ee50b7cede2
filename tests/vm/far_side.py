"""The simulator's chips behind the guest kernel's /dev/i2c-N, /dev/gpiochipN and sysfs."""

import errno
import os
import re
import select
import threading

from tests.vm import boardlink
from tests.vm.soc import Soc
from vregd.config import loader
from vregd.sim.circuit import Circuit
from vregd.sim.faults import Injector

RAILS = ("main", "core", "gpu", "io", "tuner", "demod")
#: The names of the lines. Those from 28 on have no interrupt.
LINES = [f"{rail.upper()}_{pin}" for rail in RAILS for pin in ("EN", "PG")] + ["TWICE"] * 2
LINES += ["SEL0", "SEL1"]
CHANNELS = {"second": "temp2"}
MUX_ADDRESS = 0x70
SENSOR_KEYS = ("voltage_sensor", "current_sensor", "temperature_sensor")


def _offset(spec):
    if spec.chip == "boardlink-shift":
        return boardlink.FIRST_SHIFT_LINE + spec.line
    return LINES.index(spec.name) if spec.name in LINES else spec.line


def _mux_channel(bus):
    """A chip is behind the multiplexer if the path of its bus names a channel."""
    match = re.search(r"/channel-(\d)$", bus.path or "")
    return int(match[1]) if match else None


def _caching(board, seconds):
    """The board with sensors that keep each reading, which its configuration need not say."""

    def slow(config):
        specs = {key: spec for key in SENSOR_KEYS if (spec := getattr(config, key))}
        return config._replace(**{k: s._replace(update_interval=seconds) for k, s in specs.items()})

    return board._replace(nodes={name: slow(config) for name, config in board.nodes.items()})


class FarSide:
    def __init__(self, config, wire_log, update_interval=0.0, presets=None):
        # A little less than the attribute says, for this side is late with each new reading.
        board = _caching(loader.load(str(config)).or_raise(), update_interval * 0.8)
        self.link = boardlink.Link()
        self.link.update_interval(update_interval)
        list(self.link.pending())  # what an earlier daemon's exit has left
        self._circuit = Circuit(wire_log=str(wire_log))
        self._circuit.presets = presets or {}
        # The clocks are the kernel's own, under its own governors.
        unclocked = {name: config._replace(clocks=()) for name, config in board.nodes.items()}
        self._circuit.build(board._replace(nodes=unclocked))
        self.soc = Soc(self.link, self._circuit, board)
        self._injector = Injector(self._circuit)
        with self._circuit.lock:  # start its timer's thread now, and not in the middle of a glitch
            self._circuit.at(0.0, lambda when: None)
        self._chips, self._by_line, self._sensors = {}, {}, {}
        self._selects = {}  # by line: the node, the line's index, and its level while it floats
        self._mux = 0  # its control byte: a bit for each channel that is connected
        self.on_message = lambda message: None  # called before a transfer is answered
        self.transfers = 0  # to any address
        for node in self._circuit.nodes.values():
            self._wire(node)
        for line in self._circuit.inputs.values():
            self._listen(line)
        self._show_enables()
        self._show_readings()
        self._running = True
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def inject(self, rail, fault, **arguments):
        self._injector.inject(rail, fault, arguments)
        with self._circuit.lock:  # a glitch is over already
            self._circuit.catch_up()
        self._show_enables()

    def remove(self, rail, fault):
        self._injector.remove(rail, fault)
        self._show_enables()

    def close(self):
        self._running = False
        self._thread.join()
        with self._circuit.lock:
            for line in self._circuit.inputs.values():
                line.on_edge = lambda edge: None
        self.soc.close()
        os.close(self.link.fd)

    def _wire(self, node):
        config = node.config
        if config.bus:
            self._chips[_mux_channel(config.bus), config.address] = node
        self._sensors |= dict.fromkeys(filter(None, config.sensors))
        if config.enable_gpio and (enable := _offset(config.enable_gpio)) is not None:
            self._by_line[enable] = node
        for index, spec in enumerate(config.select_gpios):
            pulled = bool(node.chip.memory[index]) != spec.active_low
            self._selects[_offset(spec)] = node, index, pulled
            self.link.sense(_offset(spec), pulled)

    def _select(self, drive):
        """A resistor holds each select line where the board boots, so a released one goes back."""
        node, index, pulled = self._selects[drive.line]
        high = pulled if drive.level == boardlink.FLOATING else drive.level == boardlink.HIGH
        level = high != node.config.select_gpios[index].active_low
        with self._circuit.lock:
            if node.chip.memory[index] != level:
                node.chip.memory[index] = level
                fields = {"line": index, "level": level, "pattern": node.chip.pattern}
                self._circuit.log(drive.time, node, "select", **fields)
                self._circuit.settle(node, drive.time)

    def _listen(self, line):
        if (offset := _offset(line.spec)) is not None:
            line.on_edge = lambda edge: self.link.sense(offset, edge.level)
            self.link.sense(offset, line.level)

    def _show_enables(self):
        with self._circuit.lock:
            for offset, node in self._by_line.items():
                self.link.sense(offset, node.enable_line)

    def _show_readings(self):
        with self._circuit.lock:
            for spec, shown in self._sensors.items():
                value = self._circuit.sample(spec)
                value = boardlink.UNREADABLE if value is None else round(value)
                if value != shown:
                    self._sensors[spec] = value
                    self.link.reading(CHANNELS.get(spec.channel, spec.channel), value)

    def _serve(self):
        while self._running:
            select.select([self.link.fd], [], [], 0.02)
            self._show_readings()
            self.soc.show_regulator()
            for message in self.link.pending():
                self.on_message(message)
                if isinstance(message, boardlink.Transfer):
                    self._answer(message)
                elif not isinstance(message, boardlink.Drive):
                    self.soc.hear(message)
                elif message.line in self._selects:
                    self._select(message)
                elif message.line in self._by_line:
                    self._circuit.drive(self._by_line[message.line], message.level, message.time)
                    self._show_enables()

    def _reached(self, address):
        connected = [None, *(channel for channel in range(8) if self._mux >> channel & 1)]
        return next(filter(None, (self._chips.get((each, address)) for each in connected)), None)

    def _answer(self, transfer):
        self.transfers += 1
        if transfer.address == MUX_ADDRESS:
            (self._mux,) = transfer.written
            self.link.answer()
            return
        if (node := self._reached(transfer.address)) is None:
            self.link.answer(errno=errno.ENXIO)
            return
        self._circuit.delay(node)
        data = self._circuit.transfer(node, transfer.written, transfer.read_length, transfer.time)
        self._show_readings()
        self.link.answer(data or b"", 0 if data is not None else node.nack_errno or errno.ENXIO)
