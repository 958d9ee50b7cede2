"""The regulators: each family's datasheet facts, and the drivers that they share."""

from vregd.chips import (
    fan53555,
    fixed,
    kernel,
    lm21215a,
    pwm,
    select,
    sy8106a,
    tps56x20,
    tps6286x,
    tps6287x,
    tps40195,
    tps56921,
    tps568215,
)

PARTS = {
    part.name: part
    for part in (
        tps56921.PART,
        *tps56x20.PARTS,
        *fan53555.PARTS,
        sy8106a.PART,
        *tps6286x.PARTS,
        *tps6287x.PARTS,
        tps568215.PART,
        lm21215a.PART,
        tps40195.PART,
        pwm.PART,
        select.PART,
        kernel.PART,
        fixed.PART,
    )
}
