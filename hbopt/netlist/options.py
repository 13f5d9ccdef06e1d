"""The `.options` that hbopt has no use for: those that cannot change a result, and those that would."""

from __future__ import annotations

import difflib

from hbopt.errors import InputError
from hbopt.language.tree import Number
from hbopt.netlist.deck import Notes
from hbopt.netlist.scan import Scanner

# Tolerances and tactics of other solvers, and what they print. Xyce's headings are among them.
_HARMLESS = frozenset(
    """abstol reltol vntol chgtol trtol pivtol pivrel absdv reldv absi reli absv relv absvar relvar absmos relmos
    itl1 itl2 itl3 itl4 itl5 itl6 srcsteps gminsteps gminfactor srcstepmethod noopiter noopac nodedamping
    copynodesets bypass klu sparse method maxord xmu lvltim lvlcod minbreak maxstep delmax ramptime convlimit
    convstep convabsstep autopartial maxopalter maxevtiter noopalter trytocompact accurate fast converge dcon
    runlvl stepgmin autoconverge acct noacct list nomod nopage noinit node opts numdgt cptime limtim limpts
    keepopinfo savecurrents interp warn maxwarns indverbosity filetype width post probe ingold measdgt brief
    nomarch noecho nobias library expand captab plotwinsize plotreltol plotvntol plotabstol fastaccess
    measout meascplxfmt topologycheck seed seedinfo rndseed num_threads oldlimit autostop reuse unwrap
    timeint nonlin nonlin-tran nonlin-hb linsol linsol-hb linsol-ac loca output restart sensitivity measure
    parser topology dist fft maxsearchstep searchmethod continuation nox deltaxtol rhstol smallupdatetol
    type prec_type tr_partition az_tol az_max_iter az_kspace erroption newlte newbpstepping voltlim
    debuglevel initial_interval printheader printfooter tahb startupperiods saveicdata numtpts loadtimeb
    model_binning""".split()  # noqa: SIM905
)
# Those that change the circuit or its equations, each with the value at which it does not.
_REFUSED = {
    **dict.fromkeys(("scalm", "defm", "defnrd", "defnrs"), 1.0),
    **dict.fromkeys(("rshunt", "cshunt", "gshunt", "rseries", "defad", "defas", "defpd", "defps"), 0.0),
    **dict.fromkeys(("badmos3", "wl", "aspec", "gfarad", "cshuntintern", "minres", "mincap", "dccap"), 0.0),
    **dict.fromkeys(("defl", "defw"), 1e-4),
}


def pass_option(key: str, scanner: Scanner, assigned: bool, balance: bool, notes: Notes) -> None:
    """Take the value of an option that is not read. It is skipped only if it is known to change nothing."""
    if key in _REFUSED:
        valued = assigned or scanner.word[:1].isdigit()
        if not valued or scanner.value().tree != Number(_REFUSED[key]):
            raise InputError(f"the option {key} would change the circuit, and is not supported")
        return
    if key == "parhier" and scanner.word != "local":
        raise InputError("only parhier=local is supported: a subcircuit's own parameters hide those outside")
    if close := difflib.get_close_matches(key, ("numfreq", "intmodmax", "hbint", "hbosc"), 1, 0.8):
        if close[0] == key and not balance:
            raise InputError(f"{key} belongs to harmonic balance: write .options hbint {key}=...")
        raise InputError(f"there is no option '{key}'; did you mean '{close[0]}'?")
    if key in _HARMLESS or key == "parhier":
        notes.skip(f"option {key}")
    elif key[0].isalpha():
        notes.warn(f"the option '{key[:40]}' is unknown to hbopt, and has no effect", scanner.card.where)
    if assigned and scanner.word:
        scanner.skip()
