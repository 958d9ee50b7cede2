"""Reads the value of `chip`, and explains a name that is not supported.

One digit of a part number can change what every code means, so a near miss may be a different part
rather than a typo.
"""

import re

from vregd.chips import PARTS, fixed, kernel, pwm, select
from vregd.config.problems import Mistake
from vregd.config.values import choice
from vregd.text import quoted

#: The kernel's binding and driver names, each with vregd's name for the same part.
BINDINGS = {
    "pwm-regulator": pwm.PART.name,
    "regulator-gpio": select.PART.name,
    "gpio-regulator": select.PART.name,
    "regulator-fixed": fixed.PART.name,
    "fixed-regulator": fixed.PART.name,
}
#: Patterns for the numbers of similar but unsupported parts, each with how the part differs.
RELATIVES = {
    "tps6286[01]": "its voltages and status bits differ from the TPS62864's",
    "tps6287[4-7b]": "its ranges and addresses differ from the TPS62870's",
    "syr83": "its ID differs from the SYR827's",
    "tcs4526": "its ID differs from the TCS4525's",
}

ALL = f"choose from {', '.join(PARTS)}"
_OTHERWISE = 'write "kernel" to watch it under a kernel driver, or "fixed" to use only its pins'


def read(value: object) -> str:
    if not isinstance(value, str):
        raise Mistake("this must be a word in quotes", ALL)
    if (name := value.strip().lower()) in PARTS:
        return name
    raise _explain(quoted(value), name[:80])


def _explain(written: str, name: str) -> Mistake:
    from difflib import get_close_matches

    number = name.rpartition(",")[2].strip()  # a device tree puts the vendor first
    if name in BINDINGS:
        return Mistake(f"{written} is the kernel's name for it", f'write "{BINDINGS[name]}"')
    if number in PARTS:
        fix = f'write "{number}" if the chip is marked so, for a device tree may name a relative'
        return Mistake(f"{written} is a device tree's name", fix)
    for pattern, difference in RELATIVES.items():
        if re.match(pattern, number):
            return Mistake(f"{written} is not supported, and {difference}", _OTHERWISE)

    unknown = f"{written} is not known"
    close = get_close_matches(number, [*PARTS, *BINDINGS], n=1, cutoff=0.7)
    if not close:
        return Mistake(unknown, f"{ALL}; for any other part, {_OTHERWISE}")
    nearest = BINDINGS.get(close[0], close[0])
    fix = f'did you mean "{nearest}"?'
    if nearest not in (*BINDINGS.values(), kernel.PART.name):
        fix += f" Parts with similar numbers may differ, so if yours is another, {_OTHERWISE}"
    return Mistake(unknown, fix)


CHIP = choice(*PARTS)._replace(read=read)
