"""A Verilog-A module as a device of netlists."""

from __future__ import annotations

import math
from collections.abc import Callable

from hbopt.compiler import graph as g
from hbopt.compiler.graph import Expr, Scalar
from hbopt.devices.base import Builder, Device, Params, register
from hbopt.devices.equations import depends_on_signals
from hbopt.devices.veriloga.execute import Behaviour, Setting, execute
from hbopt.devices.veriloga.stamping import stamp
from hbopt.devices.veriloga.syntax import REFERENCE, Module
from hbopt.devices.veriloga.system import System
from hbopt.devices.veriloga.terms import Slopes, leaves_of
from hbopt.errors import InputError, suggest, warn

COPIES = "_mfactor"  # the value behind $mfactor, which is also `m` unless the module has an m of its own
CONNECTED = "connected"  # in an element's data: how many nodes its card has, if not all

_SUPPLIED = {COPIES: 1.0, "temp": None, "dtemp": 0.0}
_UNITS = {"ohm": "Ohm", "v": "V", "a": "A", "f": "F", "h": "H", "s": "s", "m": "m", "hz": "Hz", "w": "W"}


def module_device(module: Module) -> Device:
    """The device of a module, registered under its name and digest, so that two versions can be in use."""
    name = f"{module.name.lower()}@{module.digest[:12]}"
    build = Compiled(module)
    settable = {key: module.parameters[k] for key, k in build.settable.items()}
    params = {key: p.default if isinstance(p.default, float) else None for key, p in settable.items()}
    aliases = {"m": COPIES, "mfactor": COPIES} | {a.lower(): b.lower() for a, b in module.aliases.items()}
    aliases = {alias: key for alias, key in aliases.items() if alias not in params}
    params |= {key: value for key, value in _SUPPLIED.items() if key not in params and key not in aliases}
    units = {
        key: _UNITS[p.units.lower()]
        for key, p in settable.items()
        if p.units.lower() in _UNITS and p.units != "S"
    }
    terminals = tuple(node.lower() for node in module.nodes[: module.ports])
    return register(Device(name, terminals, build, params, aliases=aliases, units=units))


class Compiled:
    """The `build` of a module's device."""

    def __init__(self, module: Module) -> None:
        self.module = module
        self.settable: dict[str, int] = {}  # by lower-case name, the position of each parameter
        self._ambiguous: set[str] = set()
        for position, parameter in enumerate(module.parameters):
            key = parameter.name.lower()
            if parameter.kind != "fixed" and self.settable.setdefault(key, position) != position:
                self._ambiguous.add(key)
        self._own = {*self.settable, *map(str.lower, module.aliases)}

    def __call__(self, d: Builder, p: Params) -> None:
        module, connected = self.module, d.data.get(CONNECTED, self.module.ports)
        setting = self.setting(
            p, connected, d.temperature, d.tnom, d.gmin, "hb" if d.periodic else d.analysis, d.model_kind
        )
        if not d.nominal(g.less(0.0, setting.copies)):
            raise InputError(f"m must be positive, not {d.nominal(setting.copies):g}")
        behaviour = execute(module, setting)
        failed = self._report(d, setting, behaviour)
        system = System(module, behaviour, connected)
        if module.asks_analysis and setting.analysis == "ac":
            at_rest = System(module, execute(module, setting._replace(analysis="op")), connected)
            if (at_rest.inner(), at_rest.rows) != (system.inner(), system.rows):
                raise InputError(
                    "analysis() changes which nodes and branches the model has, which is not supported"
                )
        at = stamp(d, system, module.nodes, g.where(failed, math.nan, setting.copies))
        nodes = {name: at[system.find(node)] for node, name in enumerate(module.nodes)}
        d.expose(nodes | {str(branch): at[row] for branch, row in system.rows.items()})

    def setting(
        self, p: Params, connected: int, kelvin: Scalar, tnom: Scalar, gmin: float, analysis: str, kind: str
    ) -> Setting:
        """An instance's values. `kelvin` and `tnom` are the circuit's."""
        given = []
        for key, position in self.settable.items():
            if p.given(key):
                if key in self._ambiguous:
                    raise InputError(
                        f"two parameters of {self.module.name} are '{key}' to a netlist, which ignores case"
                    )
                given.append((self.module.parameters[position].slot, p[key]))
        if "temp" not in self._own and p.given("temp"):
            kelvin = p["temp"] + 273.15
        elif "dtemp" not in self._own:
            kelvin += p["dtemp"]
        return Setting(
            tuple(given), connected, kelvin, p[COPIES], gmin, tnom, analysis, kind != self.module.name.lower()
        )

    def _report(self, d: Builder, setting: Setting, behaviour: Behaviour) -> Scalar:
        """Pass on the model's warnings and errors. Returns what is not zero for an outcome that has an error."""
        for condition, text, place in behaviour.warnings:
            if d.nominal(condition):
                warn(f"{self.module.name} says: {text}", self.module.where(place))
        if outside := [name for name, condition in behaviour.outside.items() if d.nominal(condition)]:
            cause = f"values outside the ranges that {self.module.name} declares are used as they are"
            warn(f"{cause}: {', '.join(outside)}", self.module.where(self.module.place))
        failures = [failure for failure in behaviour.failures if not depends_on_signals(failure.condition)]
        failed = g.less(0.0, g.total(failure.condition for failure in failures))
        if d.nominal(failed):
            given = tuple((slot, d.nominal(value)) for slot, value in setting.given)
            execute(self.module, setting._replace(given=given))  # with numbers, the message can show them
            _, cause, place = next(failure for failure in failures if d.nominal(failure.condition))
            raise InputError(cause, self.module.where(place))
        return failed

    def variable(
        self,
        name: str,
        setting: Setting,
        unknown: Callable[[str], Scalar | None],
        port: Callable[[int], Scalar],
    ) -> Scalar:
        """An operating-point variable, given the values of what `expose` has named and the terminals' currents."""
        module = self.module
        known = {key.lower(): key for key in module.outputs}
        if name not in known:
            raise InputError(f"{module.name} has no operating-point variable '{name}'{suggest(name, known)}")
        behaviour = execute(module, setting)
        slopes = Slopes(behaviour.signals)

        def at_rest(value: Scalar) -> Scalar:
            values = slopes.expanded([value])
            return g.substitute(values, {leaf: signal(leaf) for leaf in leaves_of(values)})[0]

        def signal(leaf: Expr) -> Scalar:
            kind, args, _ = behaviour.signals[leaf]
            if kind == "potential":
                a, b = (0.0 if node == REFERENCE else unknown(module.nodes[node]) for node in args)
                return a - b
            if kind == "port":
                return g.div(port(args[0]), setting.copies)
            if kind == "flow" and (flow := unknown(str(args[0]))) is not None:
                return flow
            if kind == "flow" and args[0] in module.driven and g.is_zero(behaviour.is_potential[args[0]]):
                return at_rest(behaviour.flows[args[0]])
            if kind in ("ddt", "white_noise", "flicker_noise", "$abstime", "$realtime"):
                return 0.0
            if kind == "absdelay":
                return at_rest(args[0])
            what = (
                f"the flow in the branch {module.branches[args[0]].name}, a short" if kind == "flow" else kind
            )
            raise InputError(f"the variable {name} depends on {what}, which hbopt does not solve for")

        value, multiplicity = at_rest(behaviour.outputs[known[name]]), module.outputs[known[name]][1]
        return value * {"multiply": setting.copies, "divide": g.div(1.0, setting.copies)}.get(
            multiplicity, 1.0
        )
