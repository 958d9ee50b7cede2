"""Runs that once broke a promise, or that the checker once misjudged, cut down to a few steps."""

from tests.proof.run import play
from tests.support.boards import board


def test_a_chip_that_hides_its_strap_waits_for_a_ramp_across_its_whole_grid():
    wired = board(
        r0={
            "chip": "tps62864",
            "bus": "one",
            "min_voltage": "950 mV",
            "max_voltage": "1180 mV",
            "startup_timeout": "80 ms",
            "min_off_time": "10 ms",
            "enable_gpio": "r0 enable_gpio",
            "slew_rate": "2 mV/ms",
            "address": 67,
            "bank": 0,
        }
    )
    steps = [
        (0.026289, "call", "a", "r0", "Disable"),
        (0.000881, "call", "a", "r0", "Hold", 1021891, 0),
    ]
    assert not play(11307, wired, steps)


def test_a_failed_clock_blocks_the_lowering_of_a_chip_in_doubt():
    wired = board(
        {
            "clock": {
                "devfreq-r0": {
                    "rail": "r0",
                    "points": {
                        "500 MHz": "0.96 V",
                        "700 MHz": "1 V",
                        "900 MHz": "1.02 V",
                        "1.1 GHz": "1.04 V",
                    },
                    "devfreq": "r0.gpu",
                    "timeout": "80 ms",
                }
            }
        },
        r0={
            "chip": "tps56921",
            "bus": "two",
            "external_voltage": "1.0996 V",
            "min_voltage": "1000 mV",
            "max_voltage": "1130 mV",
            "enable_gpio": {"name": "r0 enable_gpio", "bias": "pull-down"},
            "temperature_sensor": {"hwmon": "r0", "channel": "temp1"},
            "poll_interval": "25 ms",
            "address": 52,
        },
    )
    steps = [
        (0.0, "call", "c", "r0", "Hold", 1012495, 1072495),
        (0.156277, "fault", "r0", "clock-failure", {"duration_us": 2500000}),
        (0.025013, "call", "a", None, "PrepareForSleep", False),
        (0.159353, "call", "b", "r0", "SetVoltage", 1061526),
    ]
    assert not play(11506, wired, steps)


def test_a_line_that_was_opened_after_a_stall_keeps_its_time_off():
    wired = board(
        r1={"chip": "kernel", "regulator": "vdd_r1"},
        r2={"chip": "fixed", "external_voltage": "5 V", "supply": "r1"},
        r3={
            "chip": "fan53555",
            "bus": "two",
            "min_voltage": "900 mV",
            "max_voltage": "1250 mV",
            "min_off_time": "10 ms",
            "enable_gpio": "r3 enable_gpio",
            "supply": "r2",
            "address": 96,
            "bank": 1,
            "variant": "04",
        },
    )
    steps = [
        (0.000399, "fault", "r3", "gpio-stall", {"duration_us": 6000000}),
        (0.003211, "fault", "r1", "kernel-off", {"duration_us": 700000}),
    ]
    assert not play(11544, wired, steps)


def test_a_detour_does_not_leave_a_coupling_that_it_has_reached():
    wired = board(
        r0={
            "chip": "pwm",
            "min_voltage": "1000 mV",
            "max_voltage": "1130 mV",
            "default_voltage": "1.02 V",
            "pwm": {"chip": "r0.pwm", "channel": 0, "period": "1400 ns", "inverted": False},
            "duty": {"0.7 V": "100 %", "1.4 V": "0 %"},
            "voltage_step": "10 mV",
        },
        r2={
            "chip": "gpio-select",
            "boot_voltage": "1.0 V",
            "slew_rate": {"up": "2 mV/ms", "down": "2 mV/ms"},
            "coupled": {"with": "r0", "min_offset": "0 mV", "max_offset": "100 mV"},
            "select_gpios": ["r2 sel0", "r2 sel1"],
            "states": {"0.95 V": 0, "1 V": 1, "1.05 V": 2, "1.1 V": 3},
        },
    )
    steps = []
    assert not play(11668, wired, steps)


def test_a_start_fails_if_the_partner_of_its_follower_cannot_be_reached():
    wired = board(
        r0={
            "chip": "fixed",
            "external_voltage": "5 V",
            "enable_gpio": "r0 enable_gpio",
            "initial": "off",
        },
        r1={
            "chip": "tps56720",
            "bus": "two",
            "external_voltage": "1.1 V",
            "min_voltage": "900 mV",
            "max_voltage": "1250 mV",
            "supply": "r0",
            "address": 52,
        },
        r2={
            "chip": "rk8600",
            "bus": "one",
            "min_voltage": "950 mV",
            "max_voltage": "1180 mV",
            "software_enable": True,
            "temperature_sensor": {"hwmon": "r2", "channel": "temp1"},
            "coupled": {"with": "r1", "max_spread": "50 mV"},
            "address": 64,
            "bank": 0,
        },
    )
    steps = [
        (0.0, "fault", "r2", "nack", {"duration_us": 700000}),
        (0.000399, "call", "a", "r0", "Hold", 0, 0),
    ]
    assert not play(11712, wired, steps)


def test_a_pwm_that_was_never_written_is_at_the_voltage_that_its_period_allows():
    wired = board(
        r3={
            "chip": "pwm",
            "min_voltage": "900 mV",
            "max_voltage": "1250 mV",
            "enable_gpio": "r3 enable_gpio",
            "pwm": {"chip": "r3.pwm", "channel": 0, "period": "5000 ns", "inverted": True},
            "duty": {"830 mV": "0 %", "1340 mV": "100 %"},
            "voltage_step": "10 mV",
            "boot_voltage": "1.1 V",
        }
    )
    steps = [
        (0.0, "preset", {"r3": {"period": 2001}}),
        (0.000616, "call", "a", "r3", "Hold", 1003256, 0),
    ]
    assert not play(11860, wired, steps)


def test_a_rail_whose_supply_will_return_takes_no_request_that_would_block_its_start():
    wired = board(
        r0={"chip": "kernel", "regulator": "vdd_r0"},
        r1={
            "chip": "pwm",
            "min_voltage": "900 mV",
            "max_voltage": "1050 mV",
            "supply": "r0",
            "slew_rate": "2 V/ms",
            "pwm": {"chip": "r1.pwm", "channel": 0, "period": "5000 ns", "inverted": True},
            "duty": {"830 mV": "0 %", "1340 mV": "100 %"},
            "voltage_step": "10 mV",
        },
        r2={
            "chip": "fixed",
            "external_voltage": "5 V",
            "enable_gpio": "r2 enable_gpio",
            "after": ["r1"],
            "temperature_sensor": {"hwmon": "r2", "channel": "temp1"},
        },
        r3={
            "chip": "syr827",
            "bus": "one",
            "min_voltage": "900 mV",
            "max_voltage": "1250 mV",
            "poll_interval": "100 ms",
            "supply": "r2",
            "coupled": {"with": "r1", "min_offset": "-100 mV", "max_offset": "-20 mV"},
            "address": 64,
            "bank": 0,
        },
    )
    steps = [
        (0.0, "call", "c", "r1", "Hold", 1022009, 0),
        (0.0, "fault", "r0", "kernel-off", {"duration_us": 100000}),
        (0.0, "call", "a", "r3", "SetVoltage", 1041195),
    ]
    assert not play(0, wired, steps)


def test_a_silence_from_before_the_supply_came_on_fails_no_call():
    wired = board(
        {
            "clock": {
                "devfreq-r2": {
                    "rail": "r2",
                    "points": {
                        "500 MHz": "0.96 V",
                        "700 MHz": "1 V",
                        "900 MHz": "1.02 V",
                        "1.1 GHz": "1.04 V",
                    },
                    "devfreq": "r2.gpu",
                    "timeout": "80 ms",
                }
            }
        },
        r0={
            "chip": "tps40195",
            "external_voltage": "5 V",
            "startup_timeout": "80 ms",
            "enable_gpio": {"name": "r0 enable_gpio", "active_low": True},
            "power_good_gpio": "r0 power_good_gpio",
            "poll_interval": "100 ms",
        },
        r2={
            "chip": "tps62873",
            "bus": "one",
            "min_voltage": "950 mV",
            "max_voltage": "1180 mV",
            "startup_timeout": "80 ms",
            "poll_interval": "25 ms",
            "power_good_gpio": "r2 power_good_gpio",
            "software_enable": True,
            "supply": "r0",
            "address": 67,
        },
    )
    steps = [
        (0.008628, "call", "a", "r0", "Hold", 0, 0),
        (0.0, "call", "b", "r2", "SetVoltage", 1048745),
    ]
    assert not play(0, wired, steps)


def test_a_dependant_that_was_found_running_without_its_need_keeps_no_order():
    wired = board(
        {
            "profile": {
                "low": {"r2": "off", "r3": "off", "r4": "off"},
                "high": {
                    "r2": {"enabled": True},
                    "r3": {"enabled": True, "voltage": "1.05 V"},
                    "r4": {"enabled": True, "voltage": "1.05 V"},
                },
            },
            "sleep_profile": "low",
        },
        r2={
            "chip": "tps40195",
            "external_voltage": "5 V",
            "startup_timeout": "80 ms",
            "enable_gpio": {"name": "r2 enable_gpio", "active_low": True},
            "poll_interval": "100 ms",
            "temperature_sensor": {"hwmon": "r2", "channel": "temp1"},
        },
        r3={
            "chip": "rk8600",
            "bus": "one",
            "min_voltage": "900 mV",
            "max_voltage": "1250 mV",
            "startup_timeout": "80 ms",
            "poll_interval": "100 ms",
            "software_enable": True,
            "supply": "r2",
            "address": 64,
            "bank": 0,
        },
        r4={
            "chip": "tcs4525",
            "bus": "one",
            "min_voltage": "900 mV",
            "max_voltage": "1250 mV",
            "startup_timeout": "80 ms",
            "poll_interval": "25 ms",
            "enable_gpio": "r4 enable_gpio",
            "after": ["r3"],
            "address": 28,
            "bank": 0,
        },
    )
    steps = [(0.000905, "crash", 3, 0.02, None, "ApplyProfile", "high")]
    assert not play(5043, wired, steps)


def test_a_chip_that_has_latched_stays_latched_when_it_is_set_back_to_hiccup():
    wired = board(
        r0={
            "chip": "tps62869",
            "bus": "two",
            "min_voltage": "900 mV",
            "max_voltage": "1050 mV",
            "startup_timeout": "80 ms",
            "poll_interval": "25 ms",
            "voltage_sensor": {"hwmon": "r0", "channel": "in1", "update_interval": "30 ms"},
            "address": 65,
            "fault_gpio": "r0 flag",
            "bank": 0,
            "variant": "1A",
        }
    )
    steps = [
        (0.0, "call", "c", None, "ApplyProfile", "mixed"),
        (0.0, "fault", "r0", "short-circuit", {"duration_us": 20000}),
        (0.0, "call", "c", "r0", "SetVoltage", 1036592),
        (0.0, "call", "a", "r0", "SetVoltage", 1021365),
        (0.0, "call", "b", "r0", "SetFaultResponse", "latchoff"),
        (0.0, "call", "c", "r0", "SetFaultResponse", "hiccup"),
    ]
    assert not play(0, wired, steps)


def test_a_rail_that_came_back_with_a_kernel_supply_keeps_its_time_off():
    wired = board(
        r0={
            "chip": "tps56921",
            "bus": "three",
            "external_voltage": "1.1 V",
            "min_voltage": "900 mV",
            "max_voltage": "1250 mV",
            "startup_timeout": "80 ms",
            "poll_interval": "25 ms",
            "voltage_sensor": {"hwmon": "r0", "channel": "in1"},
            "enable_gpio": "r0 enable_gpio",
            "address": 52,
            "supply": "r2",
            "discharge_time": "150 ms",
        },
        r1={
            "chip": "pwm",
            "min_voltage": "1000 mV",
            "max_voltage": "1130 mV",
            "startup_timeout": "80 ms",
            "poll_interval": "100 ms",
            "enable_gpio": "r0 enable_gpio",
            "pwm": {"chip": "r1.pwm", "channel": 0, "period": "1148 ns", "inverted": False},
            "duty": {"861 mV": "9 %", "1299 mV": "100 %"},
            "voltage_step": "10 mV",
        },
        r2={"chip": "kernel", "regulator": "vdd_r2", "poll_interval": "100 ms"},
    )
    steps = [(0.001, "fault", "r2", "kernel-off", {"duration_us": 5000})]
    assert not play(7127, wired, steps)


def test_a_detour_does_not_widen_a_gap_that_is_too_wide_already():
    wired = board(
        r0={
            "chip": "gpio-select",
            "startup_timeout": "80 ms",
            "poll_interval": "100 ms",
            "select_gpios": ["r0 sel0", "r0 sel1"],
            "states": {"0.95 V": 0, "1 V": 1, "1.05 V": 2, "1.1 V": 3},
            "max_voltage": "1.05 V",
        },
        r1={
            "chip": "pwm",
            "min_voltage": "1000 mV",
            "max_voltage": "1130 mV",
            "startup_timeout": "80 ms",
            "poll_interval": "100 ms",
            "coupled": {"with": "r0", "max_spread": "50 mV"},
            "pwm": {"chip": "r1.pwm", "channel": 0, "period": "5000 ns", "inverted": True},
            "duty": {"830 mV": "0 %", "1340 mV": "100 %"},
            "voltage_step": "10 mV",
        },
    )
    steps = [
        (0.0, "preset", {"r1": {"enabled": False}}),
        (0.009291, "call", "a", "r0", "Hold", 953693, 1013693),
    ]
    assert not play(7607, wired, steps)


def test_a_hold_starts_its_supply_although_its_shared_line_was_found_on():
    wired = board(
        r0={
            "chip": "tps40195",
            "external_voltage": "5 V",
            "startup_timeout": "80 ms",
            "enable_gpio": {"name": "r0 enable_gpio", "active_low": True},
            "poll_interval": "100 ms",
        },
        r1={
            "chip": "pwm",
            "min_voltage": "900 mV",
            "max_voltage": "1250 mV",
            "startup_timeout": "80 ms",
            "poll_interval": "100 ms",
            "enable_gpio": {"name": "r1 enable_gpio", "bias": "pull-down"},
            "supply": "r0",
            "pwm": {"chip": "r1.pwm", "channel": 0, "period": "5000 ns", "inverted": True},
            "duty": {"830 mV": "0 %", "1340 mV": "100 %"},
            "voltage_step": "10 mV",
        },
        r2={
            "chip": "syr828",
            "bus": "three",
            "min_voltage": "950 mV",
            "max_voltage": "1180 mV",
            "startup_timeout": "80 ms",
            "poll_interval": "100 ms",
            "enable_gpio": {"name": "r1 enable_gpio", "bias": "pull-down"},
            "address": 65,
            "current_sensor": {"hwmon": "r2", "channel": "curr1"},
            "bank": 1,
        },
    )
    steps = [(0.0, "call", "c", "r1", "Hold", 1182519, 1242519)]
    assert not play(7708, wired, steps)


def reset_enabled(supply_pin=None, sensor=None):
    """A chip that its reset enables, below a kernel rail whose supply is found off."""
    return board(
        r2={
            "chip": "tps40195",
            "external_voltage": "5 V",
            "startup_timeout": "80 ms",
            "enable_gpio": {"name": "r2 enable_gpio", "active_low": True},
            "power_good_gpio": supply_pin,
            "poll_interval": "25 ms",
        },
        r3={"chip": "kernel", "regulator": "vdd_r3", "supply": "r2", "poll_interval": "100 ms"},
        r4={
            "chip": "sy8106a",
            "bus": "one",
            "min_voltage": "900 mV",
            "max_voltage": "1050 mV",
            "startup_timeout": "80 ms",
            "poll_interval": "100 ms",
            "voltage_sensor": sensor,
            "software_enable": True,
            "supply": "r3",
            "address": 101,
            "external_voltage": "1.1 V",
        },
    )


def test_a_chip_that_a_reset_enables_is_asked_after_its_supply_has_come_on():
    wired = reset_enabled()
    steps = [
        (0.0, "call", "b", "r2", "Hold", 0, 0),
        (0.005346, "fault", "r4", "contention", {"duration_us": 700000}),
        (0.000813, "call", "a", "r4", "SetVoltage", 1042773),
    ]
    assert not play(9353, wired, steps)


def test_a_silent_chip_that_its_reset_enables_is_not_off_while_its_supply_only_seems_failed():
    wired = reset_enabled(supply_pin="r0 power_good_gpio")
    steps = [
        (0.0, "call", "b", "r2", "Hold", 0, 0),
        (0.005346, "fault", "r4", "contention", {"duration_us": 700000}),
        (0.005226, "fault", "r2", "glitch", {"duration_us": 20000}),
        (0.000813, "call", "a", "r4", "SetVoltage", 1042773),
    ]
    assert not play(0, wired, steps)


def test_a_chip_that_was_set_to_its_reset_code_may_be_anywhere_after_a_fault():
    wired = board(
        {
            "profile": {
                "low": {"r0": "1.0 V", "r1": "off"},
                "high": {"r0": {"voltage": "1.05 V"}, "r1": {"enabled": True, "voltage": "1.05 V"}},
            },
            "sleep_profile": "low",
        },
        r0={
            "chip": "tps62866",
            "bus": "two",
            "min_voltage": "900 mV",
            "max_voltage": "1250 mV",
            "startup_timeout": "80 ms",
            "poll_interval": "100 ms",
            "software_enable": True,
            "temperature_sensor": {"hwmon": "r0", "channel": "temp1"},
            "slew_rate": "2 mV/ms",
            "address": 68,
            "bank": 1,
        },
        r1={
            "chip": "tps62864",
            "bus": "three",
            "min_voltage": "900 mV",
            "max_voltage": "1050 mV",
            "startup_timeout": "80 ms",
            "poll_interval": "100 ms",
            "power_good_gpio": {"chip": "r1", "line": 30},
            "enable_gpio": "r1 enable_gpio",
            "coupled": {"with": "r0", "max_spread": "120 mV"},
            "address": 67,
            "bank": 0,
        },
    )
    steps = [
        (0.00014, "fault", "r1", "brown-out", {"duration_us": 2000}),
        (0.002914, "call", "c", None, "ApplyProfile", "high"),
        (0.008221, "call", "a", "r0", "Hold", 1025955, 1085955),
        (0.002245, "fault", "r1", "short-circuit", {"duration_us": 2000}),
    ]
    assert not play(0, wired, steps)


def test_a_start_that_queued_behind_another_chips_stall_is_made_and_then_undone():
    wired = board(
        {
            "clock": {
                "devfreq-r4": {
                    "rail": "r4",
                    "points": {
                        "600 MHz": "0.9 V",
                        "1 GHz": "1.01 V",
                        "1.4 GHz": "1.05 V",
                        "1.8 GHz": "1.1 V",
                    },
                    "devfreq": "r4.gpu",
                    "timeout": "80 ms",
                },
                "devfreq-r0": {
                    "rail": "r0",
                    "points": {
                        "600 MHz": "0.9 V",
                        "1 GHz": "1.01 V",
                        "1.4 GHz": "1.05 V",
                        "1.8 GHz": "1.1 V",
                    },
                    "devfreq": "r0.gpu",
                },
            }
        },
        r0={
            "chip": "gpio-select",
            "startup_timeout": "80 ms",
            "poll_interval": "100 ms",
            "default_voltage": "1.02 V",
            "select_gpios": ["r0 sel0", "r0 sel1"],
            "states": {"0.95 V": 0, "1 V": 1, "1.05 V": 2, "1.1 V": 3},
        },
        r1={
            "chip": "tps40195",
            "external_voltage": "5 V",
            "soft_start": "2 ms",
            "startup_timeout": "80 ms",
            "enable_gpio": {"name": "r1 enable_gpio", "active_low": True},
            "poll_interval": "100 ms",
        },
        r2={
            "chip": "tps56c20",
            "bus": "two",
            "external_voltage": "1.1 V",
            "min_voltage": "900 mV",
            "max_voltage": "1050 mV",
            "startup_timeout": "80 ms",
            "poll_interval": "25 ms",
            "supply": "r1",
            "max_step": "200 mV",
            "slew_rate": "10 mV/ms",
            "address": 52,
        },
        r3={
            "chip": "tps56520",
            "bus": "one",
            "external_voltage": "1.0996 V",
            "min_voltage": "1000 mV",
            "max_voltage": "1130 mV",
            "startup_timeout": "80 ms",
            "poll_interval": "25 ms",
            "voltage_sensor": {"hwmon": "r3", "channel": "in1", "update_interval": "80 ms"},
            "software_enable": True,
            "supply": "r1",
            "temperature_sensor": {"hwmon": "r3", "channel": "temp1"},
            "address": 53,
        },
        r4={
            "chip": "rk8603",
            "bus": "one",
            "min_voltage": "900 mV",
            "max_voltage": "1250 mV",
            "startup_timeout": "80 ms",
            "poll_interval": "100 ms",
            "voltage_sensor": {"hwmon": "r4", "channel": "in1"},
            "enable_gpio": "r4 enable_gpio",
            "address": 66,
            "bank": 1,
        },
    )
    steps = [
        (0.005633, "fault", "r4", "stall", {"duration_us": 2100000}),
        (0.016879, "call", "b", "r1", "Hold", 0, 0),
        (0.0, "rest", ""),
        (0.009444, "fault", "r4", "stall", {"duration_us": 100000}),
        (0.001936, "call", "c", "r3", "Hold", 1039990, 0),
        (0.001, "call", "a", None, "PrepareForShutdown"),
    ]
    assert not play(0, wired, steps)


def test_a_partner_that_cannot_be_seen_to_recover_does_not_bind_at_rest():
    wired = board(
        r1={
            "chip": "tcs4525",
            "bus": "three",
            "min_voltage": "950 mV",
            "max_voltage": "1180 mV",
            "startup_timeout": "80 ms",
            "poll_interval": "100 ms",
            "power_good_gpio": "r1 power_good_gpio",
            "voltage_sensor": {"hwmon": "r1", "channel": "in1"},
            "max_step": "200 mV",
            "address": 28,
            "bank": 0,
        },
        r2={
            "chip": "pwm",
            "min_voltage": "900 mV",
            "max_voltage": "1250 mV",
            "startup_timeout": "80 ms",
            "poll_interval": "100 ms",
            "slew_rate": "2 V/ms",
            "enabled_by": "r1",
            "pwm": {"chip": "r2.pwm", "channel": 0, "period": "5000 ns", "inverted": True},
            "duty": {"830 mV": "0 %", "1340 mV": "100 %"},
            "voltage_step": "10 mV",
        },
        r3={
            "chip": "tps56921",
            "bus": "two",
            "external_voltage": "1.1 V",
            "min_voltage": "900 mV",
            "max_voltage": "1250 mV",
            "startup_timeout": "80 ms",
            "poll_interval": "25 ms",
            "power_good_gpio": "r1 power_good_gpio",
            "coupled": {"with": "r2", "max_spread": "50 mV"},
            "address": 54,
        },
        r4={
            "chip": "pwm",
            "min_voltage": "900 mV",
            "max_voltage": "1250 mV",
            "startup_timeout": "80 ms",
            "poll_interval": "100 ms",
            "power_good_gpio": "r1 power_good_gpio",
            "default_voltage": "1.02 V",
            "coupled": {"with": "r3", "max_spread": "120 mV"},
            "enable_gpio": "r4 enable_gpio",
            "pwm": {"chip": "r4.pwm", "channel": 0, "period": "1148 ns", "inverted": False},
            "duty": {"861 mV": "9 %", "1299 mV": "100 %"},
            "voltage_step": "10 mV",
        },
    )
    steps = [
        (0.007286, "call", "b", "r2", "SetVoltage", 1211191),
        (0.006204, "call", "a", "r4", "SetFaultResponse", "latchoff"),
        (0.0, "fault", "r1", "short-circuit", {"duration_us": 20000}),
    ]
    assert not play(0, wired, steps)


def test_clearing_a_fault_does_not_start_a_rail_that_its_partner_leaves_no_room():
    wired = board(
        r0={
            "chip": "tps56720",
            "bus": "two",
            "external_voltage": "1.1 V",
            "min_voltage": "900 mV",
            "max_voltage": "1050 mV",
            "startup_timeout": "80 ms",
            "poll_interval": "100 ms",
            "software_enable": True,
            "initial": "on",
            "address": 52,
        },
        r1={
            "chip": "tps56720",
            "bus": "one",
            "external_voltage": "1.1 V",
            "min_voltage": "900 mV",
            "max_voltage": "1050 mV",
            "startup_timeout": "80 ms",
            "poll_interval": "25 ms",
            "enable_gpio": "r1 enable_gpio",
            "temperature_sensor": {"hwmon": "r1", "channel": "temp1"},
            "coupled": {"with": "r0", "min_offset": "30 mV", "max_offset": "130 mV"},
            "address": 52,
        },
    )
    steps = [(0.0, "call", "a", "r0", "ClearFault")]
    assert not play(533, wired, steps)


def test_a_failed_clock_blocks_a_rise_that_needs_a_detour():
    wired = board(
        r0={
            "chip": "gpio-select",
            "startup_timeout": "80 ms",
            "poll_interval": "25 ms",
            "select_gpios": ["r0 sel0", "r0 sel1"],
            "states": {"0.95 V": 0, "1 V": 1, "1.05 V": 2, "1.1 V": 3},
        }
    )
    steps = [
        (
            0.001377,
            "reload",
            board(
                {
                    "clock": {
                        "devfreq-r0": {
                            "rail": "r0",
                            "points": {
                                "600 MHz": "0.9 V",
                                "1 GHz": "1.01 V",
                                "1.4 GHz": "1.05 V",
                                "1.8 GHz": "1.1 V",
                            },
                            "devfreq": "r0.gpu",
                        }
                    }
                },
                r0={
                    "chip": "gpio-select",
                    "startup_timeout": "80 ms",
                    "poll_interval": "25 ms",
                    "select_gpios": ["r0 sel0", "r0 sel1"],
                    "states": {"0.95 V": 0, "1 V": 1, "1.05 V": 2, "1.1 V": 3},
                },
            ),
        ),
        (0.028306, "call", "c", "r0", "SetVoltage", 951255),
        (0.004, "fault", "r0", "clock-failure", {"duration_us": 700000}),
        (0.001786, "call", "a", "r0", "SetVoltage", 1044913),
    ]
    assert not play(1, wired, steps)


def test_an_old_sensor_reading_does_not_show_that_a_chip_is_off_on_a_supply_that_seems_failed():
    wired = reset_enabled(supply_pin="r0 power_good_gpio", sensor={"hwmon": "r4", "channel": "in1"})
    steps = [
        (0.0, "call", "b", "r2", "Hold", 0, 0),
        (0.005346, "fault", "r4", "contention", {"duration_us": 700000}),
        (0.005226, "fault", "r2", "glitch", {"duration_us": 20000}),
        (0.000813, "call", "a", "r4", "SetVoltage", 1042773),
    ]
    assert not play(0, wired, steps)


def test_a_silent_chip_that_is_off_with_its_pin_low_does_not_keep_a_call_waiting():
    wired = board(
        {"profile": {"low": {"r2": "off"}}, "sleep_profile": "low"},
        r2={
            "chip": "syr828",
            "bus": "two",
            "min_voltage": "900 mV",
            "max_voltage": "1250 mV",
            "startup_timeout": "80 ms",
            "poll_interval": "25 ms",
            "min_off_time": "1 ms",
            "power_good_gpio": "r2 power_good_gpio",
            "software_enable": True,
            "address": 65,
            "bank": 1,
        },
    )
    steps = [
        (0.013925, "call", "a", None, "PrepareForSleep", True),
        (0.154409, "fault", "r2", "nack", {"duration_us": 700000}),
        (0.001633, "call", "a", None, "PrepareForSleep", True),
    ]
    assert not play(9576, wired, steps)


def test_a_chip_is_asked_again_before_it_is_called_off_on_a_supply_that_seems_failed():
    wired = reset_enabled(supply_pin="r0 power_good_gpio")
    steps = [
        (0.017083, "call", "b", "r2", "Hold", 0, 0),
        (0.009101, "fault", "r2", "over-temperature", {"duration_us": 500}),
        (0.005226, "fault", "r2", "glitch", {"duration_us": 20000}),
        (0.000813, "call", "a", "r4", "SetVoltage", 1042773),
    ]
    assert not play(9353, wired, steps)
