"""Detects enables that do not work: a line stuck at one level, or a bit that keeps a chip on."""

from vregd.core.known import OFF, Feed
from vregd.core.rail import Rail
from vregd.errors import RailFault, Unavailable, VregError


def _seems_off(rail: Rail) -> bool:
    """Whether a witness confirms that a rail which was switched off is off."""
    gauge = rail.gauges.get("voltage_sensor")
    if gauge and gauge.dead and gauge.is_from_after(rail.switched_at):
        return True
    return rail.unpowered or bool(rail.pin and rail.pin.good is False)


def may_run_by_its_bit(rail: Rail) -> bool:
    """Whether the chip's enable bit may be keeping it on although its EN is low."""
    if rail.phase is not OFF or not (rail.chip and rail.has_en) or rail.chip.bit is False:
        return False
    return not _seems_off(rail)


def _may_run_on_failed_supply(rail: Rail) -> bool:
    """Whether the chip may have set its own enable bit, on a supply that only seems to be down."""
    if not rail.config.reset_may_enable or rail.output.bit is False:
        return False
    # Only a pin can rule that out. A sensor's reading may be from before the supply came on.
    is_seen_off = rail.pin is not None and rail.pin.good is False
    return rail.above.input in (Feed.FAILED, Feed.LEAVING) and not is_seen_off


def stop_trouble(rail: Rail) -> VregError | None:
    """Return why a rail that was switched off may still be running, if it may be."""
    if rail.phase is not OFF:
        return None
    switch = rail.switcher.switch
    if switch and switch.on is False and switch.readback_differs and not _seems_off(rail):
        return Unavailable(readback_message(rail.switcher))
    if not (error := rail.chip and rail.chip.error):
        return None
    if rail.config.software_enable and rail.switch_on is None and rail.pin and rail.pin.good:
        reason = f"its power-good says on, and its enable bit cannot be reached: {error}"
        return type(error)(reason) if rail.above.feed is Feed.UP else None
    if _may_run_on_failed_supply(rail):
        return RailFault(f"its supply seems to have failed, but may have started it: {error}")
    if not may_run_by_its_bit(rail):
        return None
    return type(error)(f"its EN is low, but its enable bit may keep it on: {error}")


def readback_message(rail: Rail) -> str:
    """Describe an enable line that does not read back as it was driven, and suggest a fix."""
    spec, switch = rail.config.enable_gpio, rail.switch
    assert spec and switch
    high = switch.on != spec.active_low
    if not high or spec.drive == "push-pull":
        level, other = ("high", "low") if high else ("low", "high")
        return f"its enable line is driven {level}, but reads {other}; check drive, and the pin"
    fix = 'give enable_gpio drive = "push-pull"'
    if any(each.config.part.push_pull_harms for each in (rail, *rail.members)):
        fix = "the part allows no other drive, so remove the pull-down"
    return (
        "its open-drain enable line stays low when it is released, as with a pull-down or an "
        f"output-only GPIO; {fix}"
    )
