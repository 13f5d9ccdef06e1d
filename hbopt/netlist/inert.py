"""Which SPICE cards are known to be inert: ngspice only simulates them, and runs, loads or writes nothing.

ngspice has many ways to take a line for a command, and gains more with each release. So this is a list of what
is harmless, and all else needs the user's permission.
"""

from __future__ import annotations

import re

_CARDS = frozenset(
    """ac csparam dc disto else elseif endif endl ends eom four fourier func global ic if macro meas measure
    model nodeset noise op opt option options param params plot print probe prot protect pss pz save sens sp
    subckt temp tf tran unprot unprotect width""".split()  # noqa: SIM905
)
# Not here: models that start programs (d_process, d_cosim), open sockets (ndev) or write files (CIDER's).
_MODELS = frozenset(
    """r res c cap l ind d npn pnp lpnp njf pjf nmf pmf nhfet phfet nmos pmos nsoi psoi vdmos vdmosn vdmosp
    sw csw vswitch iswitch urc ltra txl cpl
    aswitch capacitoric climit cmeter core d_dt delay divide filesource gain hyst ilimit inductoric int lcouple
    limit lmeter memristor mult multi_input_pwl oneshot potentiometer pswitch pwl pwlts s_xfer sidiode sine slew
    spice2poly square summer table2d table3d triangle zener
    adc_bridge bidi_bridge dac_bridge d_and d_buffer d_dff d_dlatch d_fdiv d_genlut d_inverter d_jkff d_lut
    d_nand d_nor d_open_c d_open_e d_or d_osc d_pulldown d_pullup d_pwm d_ram d_source d_srff d_srlatch d_state
    d_tff d_tristate d_xnor d_xor d_to_real real_delay real_gain real_to_v""".split()  # noqa: SIM905
)
# Every option also sets a variable of ngspice's shell, and those that hold text name files and programs. So an
# option is a flag or a number, or else one of these, which may be a word or an expression.
_TEXT_OPTIONS = frozenset(
    """method parhier seed temp tnom gmin gshunt rshunt cshunt reltol abstol vntol chgtol trtol pivtol pivrel
    scale scalm maxord xmu defl defw defad defas itl1 itl2 itl4""".split()  # noqa: SIM905
)
_OPTION = re.compile(
    r"[\s,]*+(\w++)(?:\s*+=\s*+(?:[-+]?\.?\d[\w.+-]*+|([a-z]\w*+|\{[\w\s.+*/()-]*\}|'[\w\s.+*/()-]*')))?(?=[\s,]|$)",
    re.IGNORECASE | re.ASCII,
)
_MODEL = re.compile(r"""\.model\s+[^\s=(),{}'"]+\s+(\w+)(?=[\s(]|$)""", re.IGNORECASE | re.ASCII)
_UNSAFE = re.compile(r"[`\x00-\x08\x0a-\x1f\x7f]")
# ngspice turns each of these first characters into a `*`, and a line that then starts with `*#` is a command.
_REMARK = re.compile(r"""[*=\[\]?()&%$"!:,;](?!#)""")


def is_remark(text: str) -> bool:
    """Whether ngspice takes a line, given without its indent, for a comment and nothing more."""
    return bool(_REMARK.match(text))


def doubt(keyword: str, text: str) -> str:
    """Why a card is not known to be inert; empty if it is. `keyword` is its first word, in lower case."""
    if keyword == ".control" or text[1:2] == "#" and not text[0].isalpha():  # noqa: RUF021
        return "this is a script for ngspice, which can run any program"
    if unsafe := _UNSAFE.search(text):
        return f"ngspice may take the character {unsafe[0]!r} for part of a command"
    if not keyword.startswith("."):
        return "" if text[0].isascii() and text[0].isalpha() else "this line is no element, card or comment"
    if keyword[1:] not in _CARDS:
        return f"'{keyword}' is not among the cards that are known to be harmless in ngspice"
    if keyword.startswith(".opt"):
        return _doubtful_option(text[len(keyword) :].rstrip(" \t,"))
    if keyword == ".model" and not ((match := _MODEL.match(text)) and match[1].lower() in _MODELS):
        return "this kind of model is not among those that are known to be harmless in ngspice"
    return ""


def _doubtful_option(text: str) -> str:
    end = 0
    while end < len(text):
        match = _OPTION.match(text, end)
        if not match or (match[2] and match[1].lower() not in _TEXT_OPTIONS):
            option = text[end:].lstrip(" \t,")[:40]
            return (
                f"an option that is not a number, as at '{option}', can name a file or a program for ngspice"
            )
        end = match.end()
    return ""
