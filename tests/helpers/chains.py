"""Chains of switching stages, of any length, as netlists."""

BJT = """.model rfnpn NPN(IS=5e-16 BF={beta} VAF=45 IKF=0.25 ISE=8e-15 NE=1.6 BR=9 VAR=6 IKR=0.03
+ RB=7 RE=0.5 RC=2.5 CJE=0.4p VJE=0.8 MJE=0.33 CJC=0.15p VJC=0.7 MJC=0.3 TF=12p TR=1n)"""


def _limiter(stages):
    """Differential pairs with followers, four transistors a stage, on one supply with resistance."""
    yield f"* Limiting amplifier, {4 * stages} transistors"
    yield ".param rc=150 rt=1.2k rf=2k re=40 beta=110"
    yield "VCC sup 0 5\nRSUP sup vcc 0.05\nCSUP vcc 0 100p"
    yield "VP p0 0 SIN(4 0.1 200MEG)\nVN n0 0 4"
    for k in range(1, stages + 1):
        for side, out in ("pn", "np"):
            yield f"Q{side}{k} c{out}{k} {side}{k - 1} e{side}{k} rfnpn"
            yield f"RE{side}{k} e{side}{k} t{k} {{re}}\nRC{side}{k} vcc c{side}{k} {{rc}}"
            yield f"QF{side}{k} vcc c{side}{k} {side}{k} rfnpn\nRF{side}{k} {side}{k} 0 {{rf}}"
        yield f"RT{k} t{k} 0 {{rt}}"
    yield f"RO p{stages} out 50\nCO out 0 1p\n{BJT}\n.hb 200MEG\n.options hbint numfreq=96"


def _inverters(stages):
    """A chain of CMOS inverters, whose edges need many harmonics."""
    yield f"* {stages} inverters"
    yield ".param cl=50f\nVDD vdd 0 3.3\nVIN n0 0 SIN(1.65 1.65 100MEG)"
    for k in range(1, stages + 1):
        yield f"MP{k} n{k} n{k - 1} vdd vdd pch w=8u l=0.5u\nMN{k} n{k} n{k - 1} 0 0 nch w=4u l=0.5u"
        yield f"C{k} n{k} 0 {{cl}}"
    yield f"RO n{stages} out 100\nCO out 0 10f"
    yield ".model nch NMOS(VTO=0.6 KP=110u LAMBDA=0.05 CGSO=0.3n CGDO=0.3n)"
    yield ".model pch PMOS(VTO=-0.7 KP=50u LAMBDA=0.06 CGSO=0.3n CGDO=0.3n)"
    yield ".hb 100MEG\n.options hbint numfreq=128"


def chain(kind, stages, harmonics=None):
    """The text of a "limiter" or of "inverters", at the harmonics of their references unless others are given."""
    text = "\n".join({"limiter": _limiter, "inverters": _inverters}[kind](stages))
    return (f"{text.rpartition('=')[0]}={harmonics}" if harmonics else text) + "\n.end\n"
