"""The guest's PWM chip, clocks and kernel regulator, joined to the simulator's rails.

Whatever is logged here has the time at which the kernel did it.
"""

import itertools
import math
import time
from pathlib import Path

from tests.vm import boardlink
from vregd.hardware import PwmState

CPUFREQ = Path("/sys/devices/system/cpu/cpufreq")
GPU = Path("/sys/class/devfreq/boardlink-gpu")
PWM_CHIPS = Path("/sys/devices/platform/boardlink-pwm/pwm")
#: REGULATOR_ERROR_* of <linux/regulator/consumer.h>
ERROR_BITS = {
    "under_voltage": 1 << 1,
    "over_current": 1 << 2,
    "regulation_out": 1 << 3,
    "over_temp": 1 << 5,
    "over_temp_warn": 1 << 9,
}


def _unit(spec):
    is_gpu = spec.kind == "devfreq"
    return boardlink.DEVFREQ_UNIT if is_gpu else int(spec.device.removeprefix("policy"))


class Soc:
    def __init__(self, link, circuit, board):
        self._link, self._circuit = link, circuit
        nodes = [(config, circuit.nodes[name]) for name, config in board.rails.items()]
        self._channels = {config.pwm.channel: node for config, node in nodes if config.pwm}
        self.pwm_rails = [config.name for config, _ in nodes if config.pwm]
        self._clocks = {_unit(c.spec): (node, c) for config, node in nodes for c in config.clocks}
        self._watched = [node for config, node in nodes if config.regulator]
        self._shown = None
        self._booted = math.inf
        #: Hertz, by "cpufreq" and "devfreq". A test may change them before they are plugged.
        self.tables = {
            config.spec.kind: [hertz for hertz, _ in config.points]
            for _, config in self._clocks.values()
        }

    def plug(self):
        """All that the board names."""
        for node in list(self._channels.values())[:1]:
            found = node.chip.channel
            boardlink.set_parameters(pwm_period=found.period, pwm_duty=found.duty)
            self._link.plug(boardlink.PWM, 0)
        if self._watched:
            self._link.plug(boardlink.REGULATORS, 0)
        self.plug_clocks()

    def plug_clocks(self):
        """They come up within what the rails carry, as a board's boot must see to."""
        self._booted = math.inf
        if table := self.tables.get("cpufreq"):
            khz = [hertz // 1000 for hertz in table]
            boardlink.set_parameters(policy_khz=khz, policy_per_cpu=1 in self._clocks)
            self._link.plug(boardlink.CPUFREQ, 0)
            self.govern("performance")
        if table := self.tables.get("devfreq"):
            boardlink.set_parameters(gpu_hz=table, gpu_load=0)
            self._link.plug(boardlink.DEVFREQ, 0)
        found = [(node, c, self._cap(c, node.chip.setpoint)) for node, c in self._clocks.values()]
        self._booted = time.monotonic()
        for node, config, hertz in found:
            self._circuit.log(self._booted, node, "clock", clock=config.name, frequency=hertz)

    def govern(self, governor):
        for policy in CPUFREQ.glob("policy*"):
            (policy / "scaling_governor").write_text(governor)

    def hear(self, message):
        if isinstance(message, boardlink.Duty):
            node, state = self._channels[message.channel], message._asdict()
            with self._circuit.lock:
                node.chip.channel = PwmState(*(state[name] for name in PwmState._fields))
                self._circuit.log(message.time, node, "pwm", **node.chip.channel._asdict())
                self._circuit.settle(node, message.time)
        elif message.unit in self._clocks and message.time >= self._booted:
            node, config = self._clocks[message.unit]
            fields = {"clock": config.name, "frequency": message.hertz}
            if isinstance(message, boardlink.Clock):
                self._circuit.log(message.time, node, "clock", **fields)
            else:
                by = "other" if message.by_root else "daemon"
                fields["frequency"] = self._point(config, message.hertz)
                self._circuit.log(message.time, node, "ceiling", **fields, by=by)

    def show_regulator(self):
        for node in self._watched:
            with self._circuit.lock:
                state = node.chip.state()
            if node.config.regulator == "vdd_log" and state != self._shown:
                self._shown = state
                errors = sum(ERROR_BITS[flag] for flag, is_set in state.flags.items() if is_set)
                boardlink.set_parameters(regulator_on=state.on, regulator_errors=errors)

    def close(self):
        boardlink.set_parameters(pwm_delay_ms=0, clock_delay_ms=0, clock_stuck=False)
        for device in (boardlink.PWM, boardlink.CPUFREQ, boardlink.DEVFREQ, boardlink.REGULATORS):
            self._link.unplug(device)

    def _point(self, config, ceiling):
        """devfreq's ceiling may be up to a kilohertz from the frequency that it stands for.

        The log has the point whose highest frequency that is.
        """
        table, points = self.tables[config.spec.kind], [hertz for hertz, _ in config.points]
        for frequency, above in itertools.pairwise([*table, math.inf]):
            if 0 < abs(frequency - ceiling) < 1000:
                return next((point for point in points if frequency <= point < above), ceiling)
        return ceiling

    def _cap(self, config, voltage):
        """Gives the frequency at which the clock comes to rest."""
        if config.spec.kind == "devfreq":
            (GPU / "max_freq").write_text(str(config.ceiling(voltage)))
            return int((GPU / "cur_freq").read_text())
        policy, khz = CPUFREQ / config.spec.device, config.ceiling(voltage) // 1000
        (policy / "scaling_max_freq").write_text(str(khz))
        while int((policy / "scaling_max_freq").read_text()) > khz:
            time.sleep(0.01)
        return int((policy / "cpuinfo_cur_freq").read_text()) * 1000
