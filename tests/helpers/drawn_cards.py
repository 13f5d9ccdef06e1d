"""Whole model cards, drawn over the ranges that vendors use, each in a bench whose nodes are a and b.

A range is `name=low:high`, logarithmic if it spans more than a factor of 20, and with `?` drawn only half the
time. Parameters joined by `&` come and go together. The ranges keep clear of the differences from ngspice
that docs/devices.md lists.
"""

import math

RANGES = {
    "diode": """is=1e-20:1e-5 n=0.8:4 ?rs=0.01:300 ?ikf=1e-3:100 ?ikr=1e-3:1 ?cjo=1e-13:1e-9 vj=0.4:1.1 m=0.2:0.85
        fc=-0.4:0.85 ?tt=1e-11:1e-6 ?bv=0.6:40&ibv=1e-9:0.1&nbv=0.5:10 ?eg=0.69:1.4 ?xti=2:4 ?trs=0:5e-3 ?tnom=20:30
        ?tcv=-2e-3:2e-3 ?ttt1=0:5e-3 ?kf=1e-17:1e-13""",
    "recombining diode": """is=1e-18:1e-7 n=0.9:2 rs=0.01:30 isr=1e-13:1e-6 nr=1.3:4 ?ikf=1e-3:100
        vj=0.4:1.1 m=0.2:0.8
        ?bv=2:40&ibv=1e-6:0.1&nbv=1:10 ?jtun=1e-12:1e-8&ntun=20:60""",
    "sized diode": """level=3:3 js=1e-18:1e-12 n=1:1.5 rs=0.1:100 cj=1e-14:1e-11
        ?cjsw=1e-15:1e-12&php=0.5:1&mjsw=0.1:0.5 area=0.5:20 pj=1:10 ?bv=3:20&ibv=1e-6:1e-2 ?ik=1e-4:1
        ?tlevc=1:1&cta=0:2e-3&tpb=0:2e-3 ?wm=1e-5:1e-4&lm=1e-5:1e-4&xm=0:1e-6 ?tlev=1:1&tcv=0:1e-3""",
    "bipolar": """is=1e-17:1e-11 bf=20:900 ?nf=0.95:1.1 ?vaf=10:300 ?ikf=5e-3:10 ?ise=1e-16:1e-11&ne=1.2:2.5 br=0.5:30
        ?nr=0.98:1.1 ?var=3:50 ?ikr=5e-3:5 ?isc=1e-16:1e-11&nc=1.1:2.5 ?rb=1:200 ?re=0.02:3 ?rc=0.05:30 ?nkf=0.4:0.9
        ?cje=2e-13:2e-10&vje=0.55:1&mje=0.25:0.55 ?cjc=1e-13:1e-10&vjc=0.45:0.9&mjc=0.2:0.55 ?xcjc=0.1:1 ?fc=0.3:0.9
        ?tf=1e-11:1e-8&xtf=0.5:50&vtf=1:20&itf=0.01:2 ?tr=1e-9:1e-6 ?xtb=0:2.5 ?eg=1.1:1.25 ?xti=2:4 ?kf=1e-17:1e-13""",
    "jfet": """vto=-6:-0.4 beta=1e-4:5e-2 ?lambda=1e-3:0.05 ?rd=0.5:60 ?rs=0.5:60 is=1e-16:1e-11 ?cgs=5e-13:5e-11
        ?cgd=3e-13:3e-11 pb=0.6:1.2 ?fc=0.3:0.8 ?b=0.6:1.1 ?vtotc=-3e-3:0 ?betatce=-0.7:0 ?xti=0:3""",
    "mos": """vto=0.3:3 kp=2e-5:1e-2 ?gamma=0.1:1.5 phi=0.55:0.9 ?lambda=1e-3:0.08 ?rd=0.05:30 ?rs=0.05:30
        ?is=1e-16:1e-12
        ?cbd=1e-13:1e-10 ?cbs=1e-13:1e-10 pb=0.7:1 ?mj=0.3:0.6 ?cgso=1e-10:1e-7 ?cgdo=1e-10:1e-7
        ?tox=1e-8:1e-7
        ?ld=0:1e-6""",
    "statz": """vto=-3:-0.5 beta=1e-3:0.1 b=0.1:2 alpha=1:4 ?lambda=0.01:0.1 ?rd=0.5:10 ?rs=0.5:10 ?cgs=1e-13:2e-12
        ?cgd=3e-14:5e-13 pb=0.7:1.1 is=1e-16:1e-13""",
}


def number(rng, low, high):
    if low > 0 and high > 20 * low:
        return math.exp(rng.uniform(math.log(low), math.log(high)))
    return rng.uniform(low, high)


def draw(rng, ranges):
    values = {}
    for group in ranges.split():
        if group[0] != "?" or rng.random() < 0.5:
            for name, span in (each.split("=") for each in group.lstrip("?").split("&")):
                values[name] = float(f"{number(rng, *map(float, span.split(':'))):.6g}")
    return values


def card(values):
    return " ".join(f"{name}={value:g}" for name, value in values.items())


def bench(rng, kind):
    """A netlist with the source VIN."""
    values, sign = draw(rng, RANGES[kind]), rng.choice([1, -1])
    ohms, celsius = number(rng, 30, 3e4), 27 if kind == "statz" else rng.choice([27, -20, 85])
    if "diode" in kind:
        volts = rng.uniform(0.3, 5) if kind == "recombining diode" or sign > 0 else -number(rng, 0.1, 60)
        if -2 < volts < 0:
            values.pop("ikr", None)
        part, model = "D1 a b dut\nRB b 0 10", "d"
    else:
        volts, supply = {
            "bipolar": (rng.uniform(0.3, 3), rng.uniform(-1, 12)),
            "mos": (rng.uniform(0, 6), rng.uniform(0, 12)),
        }.get(kind, (rng.uniform(min(values.get("vto", 0), 0) - 0.3, 0.6), rng.uniform(-0.5, 12)))
        element, types = {
            "bipolar": ("Q1 b a e dut", "npn pnp"),
            "jfet": ("J1 b a e dut", "njf pjf"),
            "mos": ("M1 b a e 0 dut w=200u l=5u", "nmos pmos"),
            "statz": ("Z1 b a e dut", "nmf nmf"),
        }[kind]
        sign = 1 if kind == "statz" else sign
        values |= {"vto": sign * values["vto"]} if kind == "mos" else {}
        volts, model = sign * volts, types.split()[int(sign < 0)]
        part = f"{element}\nRE e 0 10\nVCC c 0 {sign * supply:.6g}\nRC c b {number(rng, 30, 3e3):.6g}"
    source = f"VIN in 0 {volts:.6g} AC 1\nRIN in a {ohms:.6g}"
    return f"{kind}\n{source}\n{part}\n.model dut {model}({card(values)})\n.temp {celsius}\n"
