"""What may be said to a part at all, whatever is wanted of its rail."""

from math import inf

from tests.support.checker.parts import Decoder, is_write
from tests.support.checker.story import CLOCK_ERROR

#: The field of a register chip that each option sets, and the call that names the option too.
OPTIONS = {
    "eco_mode": ("pwm_mode", "SetEcoMode"),
    "fault_response": ("hiccup", "SetFaultResponse"),
}


def check(story, wishes, excuses):
    for name, rail in list(story.rails.items()):
        if rail.first_seen < inf:
            family = story.wiring(name)["family"]
            if family in ("tps56921", "tps56x20"):
                yield from _with_parity(story, excuses, name, rail)
            elif family in CHECKS:
                found = CHECKS[family](story, wishes, name)
                yield from ((entry["time"], "protocol", f"{name}: {text}") for entry, text in found)


def option_bit(key, value):
    """What an option's field holds for this value."""
    return int(value.lower() == "hiccup" if key == "fault_response" else not value)


def _with_parity(story, excuses, name, rail):
    write_only = story.wiring(name)["write_only"]
    for entry in rail.transfers:
        when, data = entry["time"], entry["write"]
        if not is_write(entry):
            if write_only:
                yield when, "protocol", f"{name}, which is write-only, is read"
            continue
        odd = data[-1].bit_count() % 2
        if write_only and (len(data) != 1 or odd):
            yield when, "protocol", f"the parity of {data} to {name} must be even"
        if not write_only and data[0] == 0x00 and not odd:
            yield when, "protocol", f"the parity of {data} to {name} must be odd"
        if "was_internal" in entry and not excuses.restarted_amid_update(name, when):
            a, b = (rail.registers.at(when).get(*reset) for reset in ((0x08, 0x73), (0x09, 0x37)))
            if data[0] == 0x08 and data[1] >= 0x80 and not entry["was_internal"]:
                yield when, "in steps", f"internal mode of {name} is set by hand"
            if a & 0x10 and b & 0x30 != 0x30:
                yield when, "protocol", f"hiccup and latch-off of {name} are both on"


def _registers(story, wishes, name):
    decoder = Decoder(story.wiring(name))
    for entry in story.rails[name].transfers:
        if is_write(entry):
            for text in _register_write(story, wishes, name, decoder, entry):
                yield entry, f"the write {bytes(entry['write']).hex(' ')} {text}"
        decoder.follow(entry)


def _register_write(story, wishes, name, decoder, entry):
    chip, (register, value) = decoder.map, entry["write"]
    for bits, expected in chip.identity:
        if decoder.field(bits) not in expected:
            yield "goes to a chip whose ID or range is wrong, or has not been read"
    fields = [chip.code, chip.enable, *(getattr(chip, field) for field, _ in OPTIONS.values())]
    if register not in [bits.register for bits in fields if bits]:
        yield "goes to a register that is not the daemon's"
    elif chip.reset and register == chip.reset.register and value & chip.reset.mask:
        yield "sets the reset bit"
    else:
        named = _named_bits(story, wishes, name, chip, entry)
        old = decoder.registers.get(register, ~value & 0xFF)  # unread, any bit may change
        named |= chip.reset.mask if chip.reset and register == chip.reset.register else 0
        if stray := (old ^ value) & ~named:
            yield f"changes bits {stray:#04x}, which nothing has named"


def _named_bits(story, wishes, name, chip, entry):
    """Those of a write's register that something has asked to be as the write has them."""
    (register, value), when = entry["write"], entry["time"]
    named = [chip.code, chip.obeys]
    named += [chip.enable] if story.wiring(name)["switch"] == "bit" else []
    for key, (field, member) in OPTIONS.items():
        if not (bits := getattr(chip, field)) or bits.register != register:
            continue
        boards = story.boards(-inf, when)
        tables = [b["rails"][name]["options"] for b in boards if name in b["rails"]]
        tables += [profile.get(name, {}) for b in boards for profile in b["profiles"].values()]
        values = [table[key] for table in tables if key in table]
        calls = [c for c in story.calls_to(member) if c.rail == name and c.begin <= when]
        values += [call.args[0] for call in calls]
        # After a reset, a resume or a failed call, the daemon puts back what the chip had.
        earlier = story.rails[name].registers.pieces(-inf, when - CLOCK_ERROR)
        had = {bits.of(registers[register]) for _, _, registers in earlier if register in registers}
        asked = {option_bit(key, each) for each in values} | had
        if bits.of(value) in asked or not wishes.is_known(when):
            named.append(bits)
    return sum(bits.mask for bits in named if bits and bits.register == register)


def _pwm(story, wishes, name):
    last, found = None, story.rails[name].found
    for entry in story.rails[name].settings:
        terms = story.terms(name, entry["time"])[-1]
        voltage = Decoder(terms).follow(entry)
        if last and last["enabled"] and not entry["enabled"]:
            yield entry, "its PWM is stopped"
        elif last and last["enabled"] and any(last[k] != entry[k] for k in ("period", "inverted")):
            yield entry, "the period or the polarity of its running PWM is changed"
        elif found and entry["time"] >= found["time"] and entry["inverted"] != found["inverted"]:
            yield entry, "its PWM does not keep the polarity that it was found with"
        elif voltage is not None and voltage not in terms["grid"]:
            yield entry, f"a duty of {entry['duty']} ns gives {voltage}, which is off its grid"
        last = entry


def _select(story, wishes, name):
    rail, states = story.rails[name], dict(story.wiring(name)["states"])
    for entry in rail.settings:
        pattern, old = entry["pattern"], states.get(rail.output.before(entry["time"])[1])
        if pattern not in states.values():
            yield entry, f"its select lines show {pattern}, which is no state"
        elif old is not None and (old ^ pattern).bit_count() > 1:
            yield entry, f"its select lines go from {old} to {pattern} at once"


CHECKS = {"register": _registers, "pwm": _pwm, "select": _select}
