"""The parser of Verilog-A's expressions. It resolves names, and works out which values are integers."""

from __future__ import annotations

import math
import re
from collections import ChainMap
from typing import Any, NamedTuple

from hbopt.devices.veriloga.functions import PURE
from hbopt.devices.veriloga.standard import DISCIPLINES
from hbopt.devices.veriloga.syntax import REFERENCE, Branch, Module, Node, locate
from hbopt.devices.veriloga.tokens import Token
from hbopt.errors import InputError, suggest

MAX_NESTING = 100  # of parentheses and blocks
MAX_OPERATORS = 200  # in a row

_NUMBER = re.compile(r"([\d.]+)(?:([eE][+-]?\d+)|([TGMKkmunpfa]))?")
_SCALES = dict(zip("TGMKkmunpfa", (12, 9, 6, 3, 3, -3, -6, -9, -12, -15, -18), strict=True))
_LEVELS = {
    symbol: level
    for level, symbols in enumerate(
        ("||", "&&", "|", "^", "&", "== !=", "< <= > >=", "<< >>", "+ -", "* / %", "**"), 1
    )
    for symbol in symbols.split()
}
_ON_INTEGERS = {"/": "quotient", "%": "modulus"}
#: Functions that look beyond their arguments, and the least and most of those.
SYSTEM = {
    "ddt": (1, 2), "idt": (1, 2), "ddx": (2, 2), "absdelay": (2, 3), "white_noise": (1, 2), "flicker_noise": (2, 3),
    "laplace_nd": (3, 4), "laplace_np": (3, 4), "laplace_zd": (3, 4), "laplace_zp": (3, 4), "analysis": (1, 9),
    "$temperature": (0, 0), "$vt": (0, 1), "$mfactor": (0, 0), "$simparam": (1, 2),
    "$abstime": (0, 0), "$realtime": (0, 0),
}  # fmt: skip
_UNSUPPORTED = (
    "transition", "slew", "idtmod", "last_crossing", "noise_table", "noise_table_log", "ac_stim", "cross", "above",
    "timer", "zi_nd", "zi_np", "zi_zd", "zi_zp",
)  # fmt: skip


class Symbol(NamedTuple):
    """What a name stands for."""

    kind: str  # "variable", "parameter", "node", "branch" or "function"
    number: int  # its slot, or its position in the module's list of such things
    type: str = "real"  # or "integer" or "string"; of a node or a branch, its discipline
    bounds: tuple[int, int] | None = None  # of an array: its lowest index and its length


class Typed(NamedTuple):
    node: Node
    type: str


def converted(value: Typed, wanted: str) -> Node:
    """The value as an assignment converts it: reals are rounded to integers."""
    return ["round", value.node] if wanted == "integer" and value.type == "real" else value.node


class ExpressionParser:
    """A cursor over tokens, with the names that are in scope. `word` is the next token; empty at the end."""

    module: Module

    def __init__(self, tokens: list[Token], files: list[str]) -> None:
        self.tokens, self.files = [*tokens, ("", tokens[-1][1] if tokens else 0)], files
        self.names: ChainMap[str, Symbol] = ChainMap()
        self.disciplines = dict(DISCIPLINES)
        self.unnamed: dict[tuple[int, int], int] = {}  # branches, by their nodes
        self.signatures: dict[int, list[tuple[str, str]]] = {}  # by function: direction and type of arguments
        self.depth = self.guarded = 0
        self.move(0)

    def move(self, position: int) -> None:
        self.position = position
        self.word, self.place = self.tokens[position]

    def advance(self) -> str:
        word = self.word
        if not word:
            raise self.error("the file ends too early")
        self.position += 1
        self.word, self.place = self.tokens[self.position]
        return word

    def take(self, word: str) -> bool:
        return self.word == word and bool(self.advance())

    def error(self, cause: str, place: int | None = None) -> InputError:
        return InputError(cause, locate(self.files, self.place if place is None else place))

    def missing(self, wanted: str) -> InputError:
        return self.error(f"expected {wanted} before " + (f"'{self.word[:40]}'" if self.word else "the end"))

    def expect(self, word: str) -> None:
        if not self.take(word):
            raise self.missing(f"'{word}'")

    def name(self) -> str:
        if not (self.word[:1].isalpha() or self.word[:1] in ("_", "\\")):
            raise self.missing("a name")
        return self.advance()

    def nest(self) -> None:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.error(f"this is nested deeper than the limit of {MAX_NESTING} levels")

    def slot(self) -> int:
        self.module.slots += 1
        return self.module.slots - 1

    def symbol(self, *kinds: str) -> Symbol:
        """Take a name that is declared as one of these kinds."""
        place, name = self.place, self.name()
        symbol = self.names.get(name)
        if symbol is None:
            known = [key for key, other in self.names.items() if other.kind in kinds]
            raise self.error(f"'{name[:60]}' is not declared{suggest(name[:60], known)}", place)
        if symbol.kind not in kinds:
            raise self.error(f"'{name}' is a {symbol.kind}, and a {' or '.join(kinds)} is needed here", place)
        return symbol

    def function_named(self, name: str) -> Symbol | None:
        """The module's analog function of this name."""
        raise NotImplementedError

    # Expressions

    def number(self) -> Typed:
        """An expression that is neither a string nor a list."""
        return self.numeric(self.expression())

    def numeric(self, value: Typed) -> Typed:
        if value.type not in ("real", "integer"):
            raise self.error(f"a number is needed here, not a {value.type}")
        return value

    def expression(self) -> Typed:
        self.nest()
        value = self._binary(1)
        if self.take("?"):
            self.guarded += 1
            a = self.number()
            self.expect(":")
            b = self.number()
            self.guarded -= 1
            value = Typed(["?", self.numeric(value).node, a.node, b.node], _common(a, b))
        self.depth -= 1
        return value

    def _binary(self, lowest: int) -> Typed:
        left, length = self._unary(), 0
        while (level := _LEVELS.get(self.word, 0)) >= lowest:
            if (length := length + 1) > MAX_OPERATORS:
                raise self.error(f"there are more operators in a row than the limit of {MAX_OPERATORS}")
            symbol = self.advance()
            self.guarded += level <= 2
            right = self._binary(level + 1)
            self.guarded -= level <= 2
            if level != _LEVELS["=="] or not left.type == right.type == "string":
                self.numeric(left)
                self.numeric(right)
            kind = _common(left, right) if level >= _LEVELS["+"] else "integer"
            if symbol == "**":
                symbol, kind = "pow", "real"
            elif kind == "integer":
                symbol = _ON_INTEGERS.get(symbol, symbol)
            left = Typed([symbol, left.node, right.node], kind)
        return left

    def _unary(self) -> Typed:
        if self.word not in ("-", "+", "!", "~"):
            return self._atom()
        self.nest()
        symbol = self.advance()
        node, kind = self.numeric(self._unary())
        self.depth -= 1
        if symbol == "-":
            return Typed(-node if isinstance(node, float) else ["neg", node], kind)
        return Typed(node, kind) if symbol == "+" else Typed([symbol, node], "integer")

    def _atom(self) -> Typed:
        word = self.word
        if self.take("("):
            value = self.expression()
            self.expect(")")
            return value
        if word[:1].isdigit() or (word[:1] == "." and len(word) > 1):
            return self._literal()
        if len(word) > 1 and word[0] == '"':
            return Typed(["string", self.advance()[1:-1].replace("\\\n", "")], "string")
        if word in ("'", "{"):
            self.take("'")
            self.expect("{")
            items = [self.number().node]
            while self.take(","):
                items.append(self.number().node)
            self.expect("}")
            return Typed(["list", *items], "list")
        if not (word[:1].isalpha() or word[:1] in ("_", "\\", "$")):
            raise self.missing("a value")
        if word[0] == "$" or self.tokens[self.position + 1][0] == "(":
            return self._call()
        if self.take("inf"):
            return Typed(math.inf, "real")
        return self.reference("variable", "parameter")

    def _literal(self) -> Typed:
        match = _NUMBER.fullmatch(self.word.replace("_", ""))
        if not match or not self.word.isascii():
            raise self.error(f"'{self.word[:40]}' is not a number; the scale factors are {' '.join(_SCALES)}")
        self.advance()
        value = float(match[1] + (f"e{_SCALES[match[3]]}" if match[3] else match[2] or ""))
        return Typed(value, "integer" if match[0].isdigit() else "real")

    def reference(self, *kinds: str) -> Typed:
        """A variable or a parameter, or one item of an array."""
        place, symbol = self.place, self.symbol(*kinds)
        if symbol.bounds is None:
            return Typed(symbol.number, symbol.type)
        if not self.take("["):
            return Typed(["list", *range(symbol.number, symbol.number + symbol.bounds[1])], "list")
        index = converted(self.number(), "integer")
        self.expect("]")
        return Typed(["item", symbol.number, *symbol.bounds, index, place], symbol.type)

    def arguments(self) -> list[Typed]:
        values: list[Typed] = []
        if self.take("(") and not self.take(")"):
            values.append(self.expression())
            while self.take(","):
                values.append(self.expression())
            self.expect(")")
        return values

    def _call(self) -> Typed:
        name, place = self.word, self.place
        if function := self.function_named(name):
            return self._own_function(function)
        if any(name in pair for pair in self.disciplines.values()):
            return self._probe()
        self.advance()
        if name in ("$param_given", "$port_connected"):
            self.expect("(")
            symbol = self.symbol("parameter" if name == "$param_given" else "node")
            self.expect(")")
            return Typed(["system", name, place, float(symbol.number)], "integer")
        if name == "$limit":
            return self._limit()
        values = self.arguments()
        plain = {"$log10": "log"}.get(name, name.removeprefix("$"))
        if name not in SYSTEM and plain not in PURE:
            if name[0] == "$" or name in _UNSUPPORTED:  # refused if it is ever evaluated
                return Typed(["system", name, place], "real")
            raise self.error(
                f"there is no function '{name[:60]}'{suggest(name[:60], [*PURE, *SYSTEM])}", place
            )
        least, most = SYSTEM.get(name) or (PURE[plain],) * 2
        if not least <= len(values) <= most:
            wanted = str(least) if least == most else f"{least} to {most}"
            raise self.error(f"{name}() takes {wanted} argument{'s' * (most != 1)}, not {len(values)}", place)
        for position, value in enumerate(values):
            self._check_argument(name, position, value)
        nodes = [value.node for value in values]
        if name in SYSTEM:
            self.module.asks_analysis |= name == "analysis"
            return Typed(["system", name, place, *nodes], "integer" if name == "analysis" else "real")
        return Typed([plain, *nodes], _common(*values) if plain in ("abs", "min", "max") else "real")

    def _check_argument(self, name: str, position: int, value: Typed) -> None:
        if name == "analysis" or (name, position) in (
            ("$simparam", 0),
            ("white_noise", 1),
            ("flicker_noise", 2),
        ):
            if value.type != "string":
                raise self.error(f"argument {position + 1} of {name}() must be a name in double quotes")
        elif name.startswith("laplace") and position in (1, 2):
            if value.type != "list":
                raise self.error(f"argument {position + 1} of {name}() must be a list, such as {{1, 2}}")
        else:
            self.numeric(value)

    def _limit(self) -> Typed:
        """$limit only helps Newton's method, which limits its steps itself. Its value is its first argument."""
        self.expect("(")
        value = self.number()
        while self.take(","):
            if self.function_named(self.word) and self.tokens[self.position + 1][0] != "(":
                self.advance()
            else:
                self.expression()
        self.expect(")")
        return value

    def _own_function(self, function: Symbol) -> Typed:
        place, name = self.place, self.advance()
        values, signature = self.arguments(), self.signatures[function.number]
        if len(values) != len(signature):
            raise self.error(f"{name}() takes {len(signature)} arguments, not {len(values)}", place)
        nodes = []
        for value, (direction, kind) in zip(values, signature, strict=True):
            if direction == "input":
                nodes.append(converted(self.numeric(value), kind))
            elif not isinstance(self.numeric(value).node, int):
                raise self.error(f"an {direction} argument of {name}() must be a variable", place)
            elif self.guarded:
                raise self.error(f"{name}() has output arguments, so call it outside ?:, && and ||", place)
            else:
                nodes.append(value.node)
        return Typed(["call", function.number, place, *nodes], function.type)

    # Access functions

    def access(self) -> tuple[bool, Any, bool]:
        """Take `V(a, b)` or `I(name)`: whether it is a potential, its branch or nodes, and if that is reversed."""
        place, name = self.place, self.advance()
        self.expect("(")
        first = self.symbol("node", "branch")
        second = self.symbol("node").number if first.kind == "node" and self.take(",") else REFERENCE
        self.expect(")")
        known = self.disciplines.get(first.type)
        if known is None:
            raise self.error(f"this node of {name}() has no discipline, such as 'electrical'", place)
        if name not in known:
            raise self.error(f"{name}() does not apply to the discipline {first.type}", place)
        if first.kind == "branch":
            return name == known[0], first.number, False
        ends = (first.number, second)
        backwards = ends not in self.unnamed and ends[::-1] in self.unnamed
        return name == known[0], ends[::-1] if backwards else ends, backwards

    def branch(self, target: int | tuple[int, int]) -> int:
        """The number of a named branch, or of the one unnamed branch between two nodes."""
        if isinstance(target, int):
            return target
        if target not in self.unnamed:
            self.unnamed[target] = len(self.module.branches)
            name = ",".join(self.module.nodes[end] for end in target if end != REFERENCE)
            self.module.branches.append(Branch(*target, self.slot(), f"({name})"))
        return self.unnamed[target]

    def _probe(self) -> Typed:
        if self.tokens[self.position + 2][0] == "<":
            self.move(self.position + 3)
            port = self.symbol("node").number
            if not 0 <= port < self.module.ports:
                raise self.error("only a terminal can stand between < and >")
            self.expect(">")
            self.expect(")")
            return Typed(["port", port], "real")
        is_potential, target, backwards = self.access()
        if is_potential:
            node = ["potential", *(self.module.branches[target][:2] if isinstance(target, int) else target)]
        else:
            node = ["flow", self.branch(target)]
        return Typed(["neg", node] if backwards else node, "real")


def _common(*values: Typed) -> str:
    return "integer" if all(value.type == "integer" for value in values) else "real"
