"""Records which input of a PMIC feeds which of its outputs.

A tree names the supply of each input, but only the chip's driver knows the internal wiring. The
tables come from the `supply_name` of each `regulator_desc` in Linux 6.12. Only on Qualcomm's PMICs
is the wiring inferred from the input names. Other vendors' names mislead: on a Palmas, `smps1-in`
feeds `smps12`, and `smps12-in` does not.
"""

import re
from collections.abc import Collection

from vregd.devicetree.nodes import Node

#: For each compatible, rules of the form output=input. The compatible and the output are regular
#: expressions, and the first matching rule wins.
WIRING = {
    "rockchip,rk805": r"DCDC_REG([1-4])=vcc\1 LDO_REG[12]=vcc5 LDO_REG3=vcc6",
    "rockchip,rk806": r"""dcdc-reg([1-9]|10)=vcc\1 pldo-reg[1-3]=vcc11 pldo-reg[45]=vcc12
        pldo-reg6=vcca nldo-reg[1-3]=vcc13 nldo-reg[45]=vcc14""",
    "rockchip,rk808": r"""DCDC_REG([1-4])=vcc\1 LDO_REG[12]=vcc6 LDO_REG[37]=vcc7 LDO_REG[45]=vcc9
        LDO_REG6=vcc10 LDO_REG8=vcc11 SWITCH_REG1=vcc8 SWITCH_REG2=vcc12""",
    "rockchip,rk8(09|17)": r"""DCDC_REG([1-4])=vcc\1 LDO_REG[1-3]=vcc5 LDO_REG[4-6]=vcc6
        LDO_REG[7-9]=vcc7 SWITCH_REG2|BOOST=vcc8 DCDC_REG5|SWITCH_REG1|OTG_SWITCH=vcc9""",
    "rockchip,rk816": r"dcdc([1-4])=vcc\1 ldo[1-3]=vcc5 ldo[4-6]=vcc6",
    "rockchip,rk818": r"""DCDC_REG([1-4])=vcc\1 LDO_REG[12]=vcc6 LDO_REG[357]=vcc7 LDO_REG[468]=vcc8
        LDO_REG9|SWITCH_REG=vcc9 DCDC_BOOST=boost HDMI_SWITCH=h_5v OTG_SWITCH=usb""",
    "x-powers,axp20[29]": r"dcdc([23])=vin\1 ldo1=acin ldo[24]=ldo24in ldo([35])=ldo\1in",
    "x-powers,axp(22[13]|80[369]|813)": r"""dcdc([1-7a-e])=vin\1 ([a-e])ldo[1-4]=\1ldoin sw=swin
        fldo[12]=fldoin ldo[-_]io[01]|rtc[-_]ldo=ips drivevbus=drivevbus""",
    "x-powers,axp313a": r"dcdc([1-3])=vin\1 [ad]ldo1|rtc-ldo=vin1",
    "x-powers,axp(717|15060)": r"dcdc([1-6])=vin\1 ([a-c])ldo[1-5]=\1ldoin boost=vin1",
    "active-semi,act8846": r"REG([1-4])=vp\1 REG[5-7]=inl1 REG[89]=inl2 REG1[0-2]=inl3",
    "active-semi,act8865": r"DCDC_REG([1-3])=vp\1 LDO_REG[12]=inl45 LDO_REG[34]=inl67",
    "ams,as3722": r"""sd([2-5])=vsup-sd\1 ldo(0|11)=vin-ldo\1 ldo[16]=vin-ldo1-6
        ldo[257]=vin-ldo2-5-7 ldo[34]=vin-ldo3-4 ldo(9|10)=vin-ldo9-10""",
    "maxim,max(77620|77663|20024)": r"""(sd[0-4]|ldo2)=in-\1 ldo[01]=in-ldo0-1 ldo[35]=in-ldo3-5
        ldo[46]=in-ldo4-6 ldo[78]=in-ldo7-8""",
    "maxim,max77802": r"""BUCK([1-9]|10)=inb\1 LDO(8|15)=inl1 LDO(17|27|30|35)=inl2 LDO[3567]=inl3
        LDO1[0134]=inl4 LDO1?9=inl5 LDO(4|21|24|33)=inl6 LDO(18|2[089])=inl7
        LDO(12|2[356]|3[24])=inl9 LDO[12]=inl10""",
    "maxim,max597[08]": "sw0=vss1 sw1=vss2",
    # Only the MT6358 has the prefixes buck_ and ldo_, and the two differ in vemc and vsim2.
    "mediatek,mt63(58|66)-regulator": r"""
        (buck_)?(vcore|vdram1|vgpu|vmodem|vpa|vproc1[12]|vs[12])=vsys-\2
        (ldo_)?v(aud28|aux18|bif28|cn28|fe28|sim1|usb|xo22)=vsys-ldo1
        (ldo_)?v(io28|ldo28|mch?|sim2)|ldo_vemc=vsys-ldo2
        (ldo_)?v(cama[12]|cn33|ibr)|vemc=vsys-ldo3 (ldo_)?v(camio|efuse|(cn|io|m|rf)18)=vs1-ldo1
        (ldo_)?v(dram2|mddr)=vs2-ldo1 (ldo_)?v(a|rf)12=vs2-ldo2 (ldo_)?vsram[-_]\w+=vs2-ldo3
        ldo_vcamd=vs2-ldo4""",
    "mediatek,mt6360-regulator": r"""buck([12])=BUCK\1_VIN ldo[1-3]=LDO_VIN1 ldo5=LDO_VIN2
        ldo[67]=LDO_VIN3""",
    "microchip,mcp16502": "VDD_IO=pvin1 VDD_DDR=pvin2 VDD_CORE=pvin3 VDD_OTHER=pvin4 LDO[12]=lvin",
    # Its input names list their outputs, but most inputs are missing from its boards' trees.
    "qcom,rpm-pm8916-regulators": r"""(s[1-4]|l7)=vdd_\1 l[1-3]=vdd_l1_l2_l3 l[4-6]=vdd_l4_l5_l6
        l([89]|1[0-8])=vdd_l8_l9_l10_l11_l12_l13_l14_l15_l16_l17_l18""",
    "st,stm32mp1,pwr-reg": "reg1[18]=vdd usb33=vdd_3v3_usbfs",
    "st,stpmic1-regulators": r"(buck[1-4]|ldo[1-6]|boost|pwr_sw[12]|vref_ddr)=\1",
    "ti,(tps65219|tps659[34]-q1|tps65224-q1|lp8764-q1)": r"(buck\d+|ldo[1-4])=\1",
    "ti,(lp873[23]|lp87565-q1)": r"(buck\d+|ldo[01])=\1-in",
    "ti,(palmas|tps659038)-pmic": r"""(ldo[1-9]|ldoln|ldousb|smps[36-9])=\1-in smps123?=smps1-in
        smps457?=smps4-in smps10_out2=smps10-in smps10_out1=smps10-out2""",
    "ti,tps65090": r"dcdc([1-3])=vsys\1 fet([1-7])=infet\1 ldo([12])=vsys-l\1",
    "ti,tps6586x": r"""sys=sys sm([0-2])=vin-sm\1 ldo[01]=vinldo01 ldo[23]=vinldo23
        ldo([49])=vinldo\1 ldo[6-8]=vinldo678""",
    "ti,tps65910": r"""vdd([12])=vcc\1 vaux33|vmmc=vcc3 vaux[12]=vcc4 vpll|vdac=vcc5 vdig[12]=vcc6
        vrtc|vbb=vcc7 vio=vccio""",
    "ti,tps65911": r"""vdd([12])=vcc\1 ldo[6-8]=vcc3 ldo5=vcc4 ldo[34]=vcc5 ldo[12]=vcc6 vrtc=vcc7
        vio=vccio""",
}

#: For each compatible, the pattern of the input names that list their outputs. Some boards use
#: other names, which the drivers ignore. The PMX75 and the PM8937 are excluded, because their
#: drivers each misspell an input.
SPELLINGS = {
    r"qcom,(?!pmx75)pm[-\w]+-rpmh-regulators|qcom,pm8008": r"vdd(-[a-z]+\d*)+|vin-lvs-1-2",
    r"qcom,(rpm-|(?!pm8937))pm\w+-regulators": (
        r"vdd(_[a-z]+\d*)+|vdd(_l2)?_lvs1(_\d)+|vin_lvs(1_3_6|2|4_5_7)"
    ),
}


def input_of(output: Node, inputs: Collection[str]) -> str | None:
    """Returns the name of the `*-supply` property that feeds an output, or None if unknown.

    The tree does not necessarily have that property.
    """
    name = output.string("regulator-compatible") or output.kind
    chip = next((node for node in output.lineage() if node is not output and node.compatible), None)
    for compatible in chip.compatible if chip else ():
        for pattern, rules in WIRING.items():
            if re.fullmatch(pattern, compatible):
                return _by_rules(name, rules)
        for pattern, form in SPELLINGS.items():
            if re.fullmatch(pattern, compatible):
                short = name.replace("smps", "s").replace("ldo", "l")
                found = [each for each in inputs if short in _outputs_listed_in(each, form)]
                return found[0] if len(found) == 1 else None
    return None


def _by_rules(name: str, rules: str) -> str | None:
    for rule in rules.split():
        outputs, feeder = rule.split("=")
        if match := re.fullmatch(outputs, name):
            return f"{match.expand(feeder)}-supply"
    return None


def _outputs_listed_in(supply: str, form: str) -> list[str]:
    """Returns the outputs that an input's name lists.

    For example, vdd_l2_lvs1_2_3-supply lists l2, lvs1, lvs2 and lvs3.
    """
    if not re.fullmatch(f"({form})-supply", supply):
        return []
    words = re.split("[-_]", supply)[1:-1]
    return [f"lvs{word}" if word.isdigit() else word for word in words]
