"""Attaches each clock to its rail, and checks that the rail can supply its operating points."""

from collections.abc import Mapping

from vregd.chips import kernel
from vregd.config import divider, limits
from vregd.config.model import ClockConfig
from vregd.config.section import Section
from vregd.config.tree import Rails, Tree
from vregd.hardware import ClockSpec
from vregd.text import hertz, quoted, suggest, volts

DEVICE_KEYS = ("cpufreq", "devfreq")


def attach(clocks: Mapping[str, Section], rails: Rails) -> None:
    """Stores each rail's `clocks`. Runs before the rail checks, since clocks raise min_voltage."""
    users: dict[str, str] = {}
    for name, clock in clocks.items():
        values, spec = clock.values, _spec(clock)
        if spec and (user := users.setdefault(spec.identity, name)) != name:
            cause = f"{spec.device} is the clock {user} already"
            clock.error(spec.kind, cause, "keep one of the two, for a clock has one ceiling")
        if "points" not in clock.given:
            fix = 'give each frequency its voltage, such as { "1 GHz" = "0.95 V" }'
            clock.error("points", "a clock needs its operating points", fix)
        if "rail" not in clock.given:
            clock.error("rail", "the rail that feeds it is not named", suggest("", rails))
        elif "rail" in values and values["rail"] not in rails:
            cause = f"there is no rail {quoted(values['rail'])}"
            clock.reject("rail", cause, suggest(values["rail"], rails))
        if spec and values.keys() >= {"rail", "points"}:
            fields = {key: values[key] for key in ("points", "timeout") if key in values}
            config = values["config"] = ClockConfig(name, spec, **fields)
            rail = rails[values["rail"]].values
            rail["clocks"] = (*rail.get("clocks", ()), config)


def _spec(clock: Section) -> ClockSpec | None:
    kinds = [key for key in DEVICE_KEYS if key in clock.given]
    if len(kinds) != 1:
        clock.error("", "this does not single out a clock", "give either cpufreq or devfreq")
    elif "cpu" in clock.given and kinds[0] != "cpufreq":
        clock.error("cpu", "this is for a cpufreq policy", "remove the key")
    elif kinds[0] in clock.values:
        return ClockSpec(kinds[0], clock.values[kinds[0]], clock.values.get("cpu"))
    return None


def check(clock: Section, tree: Tree) -> None:
    rail = tree.rails.get(clock.values.get("rail", ""))
    if not rail or "part" not in rail.values or "config" not in clock.values:
        return
    config, part, high = clock.values["config"], rail.values["part"], rail.values.get("max_voltage")
    if part is kernel.PART:
        fix = "remove the clock, and leave its operating points to the kernel too"
        clock.error("rail", f"a kernel driver sets the voltage of {rail.name}", fix)
    elif not part.control:
        fix = "remove the clock, or name the adjustable rail that feeds it"
        clock.error("rail", f"the voltage of {rail.name} is fixed", fix)
    elif high is not None and config.points[0][1] > high:
        cause = f"even {_needs(config.points[0])}, above {_limit(rail)}"
        clock.error("points", cause, "check the points and the limit")
    else:
        _advise_reach(clock, config, rail)
        _advise_boot(clock, config, rail)
        _advise_switch(clock, config, rail, tree)


def _needs(point: tuple[int, int]) -> str:
    return f"{hertz(point[0])} needs {volts(point[1])}"


def _limit(rail: Section) -> str:
    high, written = rail.values["max_voltage"], rail.values["written_limits"][1]
    snapped = f", which is {volts(high)} on its grid" * (high != written)
    return f"the max_voltage of {rail.name}, {volts(written)}{snapped}"


def _advise_reach(clock: Section, config: ClockConfig, rail: Section) -> None:
    high = rail.values.get("max_voltage")
    if high and (beyond := [point for point in config.points if point[1] > high]):
        cause = (
            f"{_needs(beyond[0])}, above {_limit(rail)}, "
            f"so the clock is kept at {hertz(config.ceiling(high))} or less"
        )
        fix = "raise the limit, or remove such points here and from the device tree"
        clock.warn("points", cause, fix)


def _advise_boot(clock: Section, config: ClockConfig, rail: Section) -> None:
    """Until the daemon has written a ceiling, the kernel may choose any point."""
    values = rail.values
    boot = values.get("boot_voltage", values.get("external_voltage"))
    (slowest, least), top = config.points[0], config.points[-1]
    if values.get("external_voltage", least) < least:
        voltage = values["external_voltage"]
        cause = (
            f"the divider gives {volts(voltage)}, which is {limits.below_clock(rail, voltage)}: "
            "no ceiling is safe after the chip has reset"
        )
        rail.warn(
            divider.key_of(rail), cause, f"{divider.suggested_fix(rail)}, or add a lower point"
        )
    if boot is None or boot >= top[1]:
        return
    cause = (
        f"{rail.name} boots at {volts(boot)}, but {_needs(top)}, "
        "and the kernel may choose that before the daemon starts"
    )
    # Never suggest a boot voltage above the rail's max_voltage.
    high = values.get("max_voltage", top[1])
    needed = max(voltage for _, voltage in config.points if voltage <= high)
    remedies = []
    if boot < needed:
        voltage = values["part"].control.grid.up(needed)
        remedies.append(f"have the bootloader set {volts(voltage)} and give boot_voltage")
    if boot >= least:
        carried = hertz(config.ceiling(boot))
        remedies.append(f"remove the points above {carried} here and from the device tree")
    if boot >= least and config.spec.kind == "cpufreq":
        remedies.append(
            f"leave the bootloader at {carried} or less, boot with "
            f"cpufreq.default_governor=powersave, which stays at {hertz(slowest)}, "
            "and change the governor only once the daemon has set the ceiling"
        )
    clock.warn("points", cause, ", or ".join(remedies))


def _advise_switch(clock: Section, config: ClockConfig, rail: Section, tree: Tree) -> None:
    if config.spec.kind != "cpufreq" or rail.values.get("always_on"):
        return
    if switch := tree.nearest_switch(rail.name):
        how = "can be turned off" if switch == rail.name else f"goes off with {switch}"
        cause = f"{rail.name} {how}, and the daemon does not take its CPUs offline first"
        clock.warn("rail", cause, f"make {switch} always_on")
