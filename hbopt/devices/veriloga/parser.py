"""The parser of Verilog-A's modules: declarations and statements."""

from __future__ import annotations

from collections import ChainMap

from hbopt.devices.veriloga.expressions import ExpressionParser, Symbol, Typed, converted
from hbopt.devices.veriloga.functions import BINARY
from hbopt.devices.veriloga.standard import NATURES
from hbopt.devices.veriloga.syntax import REFERENCE, Branch, Function, Module, Node, Parameter
from hbopt.devices.veriloga.tokens import Token, text_digest

MAX_ARRAY = 10_000
MAX_SLOTS = 200_000

_TYPES = ("real", "integer", "string", "genvar")
_DIRECTIONS = ("input", "output", "inout")
_AT_THE_START = ("initial_step", "initial_model", "initial_instance")


def parse_modules(tokens: list[Token], files: list[str]) -> list[Module]:
    """The modules that these tokens define."""
    parser = _Parser(tokens, files)
    try:
        return parser.source()
    except RecursionError:
        raise parser.error("this is nested too deeply") from None


class _Parser(ExpressionParser):
    def source(self) -> list[Module]:
        modules, natures = [], dict(NATURES)
        while self.word:
            self._attributes()
            if self.word in ("module", "macromodule"):
                modules.append(self._module())
            elif self.take("nature"):
                name, words = self.name(), self._until("endnature")
                natures[name] = _after(words, "access", 2) or natures.get(_after(words, ":"), "")
            elif self.take("discipline"):
                name, words = self.name(), self._until("enddiscipline")
                potential, flow = (natures.get(_after(words, key), "") for key in ("potential", "flow"))
                self.disciplines[name] = (potential, flow)
            elif self.word in ("paramset", "connectmodule", "connectrules"):
                raise self.error(f"{self.word} is not supported")
            elif not self.take(";"):
                raise self.missing("a module")
        return modules

    def _until(self, end: str) -> list[str]:
        return list(iter(self.advance, end))

    def _attributes(self) -> dict[str, str]:
        found: dict[str, str] = {}
        while self.take("(*"):
            words = self._until("*)")
            for key in ("desc", "units", "multiplicity"):
                if key in words:
                    found[key] = _after(words, key, 2).strip('"')
        return found

    def _declare(self, name: str, symbol: Symbol) -> None:
        if name in self.names.maps[0]:
            raise self.error(f"'{name}' is declared twice")
        self.names[name] = symbol

    # Declarations

    def _module(self) -> Module:
        start, place = self.position, self.place
        self.advance()
        self.module = module = Module(self.name(), place, self.files, "")
        self.names, self.unnamed, self.signatures = ChainMap(), {}, {}
        self._functions: dict[str, Symbol | None] = {}  # None while it is being read
        self._own: list[int] | None = None  # the slots of that function
        self._find_functions()
        if self.take("(") and not self.take(")"):
            discipline = ""
            while True:
                self._attributes()
                if self.word in _DIRECTIONS:
                    self.advance()
                    discipline = self.advance() if self.word in self.disciplines else ""
                self._node(discipline)
                if not self.take(","):
                    break
            self.expect(")")
        module.ports = len(module.nodes)
        self.expect(";")
        while not self.take("endmodule"):
            self._item(self._attributes())
        module.driven = sorted(set(module.driven))
        module.digest = text_digest(" ".join([word for word, _ in self.tokens[start : self.position]]))
        return module

    def _item(self, attributes: dict[str, str]) -> None:
        word, module = self.word, self.module
        if self._declaration(module.body, attributes) or self.take(";"):
            return
        if word in _DIRECTIONS or word in self.disciplines or word == "ground":
            self.advance()
            discipline = self.advance() if self.word in self.disciplines else word
            while True:
                self._node(discipline if discipline in self.disciplines else "", ground=word == "ground")
                if not self.take(","):
                    break
            self.expect(";")
        elif self.take("branch"):
            self._branches()
        elif self.take("aliasparam"):
            alias = self.name()
            self.expect("=")
            module.aliases[alias] = self.word
            self.symbol("parameter")
            self.expect(";")
        elif self.take("analog"):
            if self.word == "function":
                self.function_named(self._function_name(self.position))
                self._until("endfunction")
            else:
                self.take("initial")
                module.body += self._statement()
        elif word in ("always", "initial", "assign", "wire", "reg", "generate", "defparam", "function"):
            raise self.error(f"'{word}' is not supported: hbopt reads the analog subset for compact models")
        elif word.isidentifier() and "(" in [token[0] for token in self.tokens[self.position :][1:3]]:
            raise self.error(
                f"'{word[:40]}' begins no declaration; instances of other modules are not supported"
            )
        else:
            raise self.missing("a declaration, 'analog' or 'endmodule'")

    def _node(self, discipline: str, *, ground: bool = False) -> None:
        name = "" if self.word == "[" else self.name()
        if self.word == "[":
            raise self.error("vectors of nodes are not supported")
        known = self.names.get(name)
        if known is None or known.kind != "node":
            self._declare(name, known := Symbol("node", len(self.module.nodes), ""))
            self.module.nodes.append(name)
        if ground and 0 <= known.number < self.module.ports:
            raise self.error("a terminal cannot be declared as ground")
        self.names[name] = Symbol("node", REFERENCE if ground else known.number, discipline or known.type)

    def _branches(self) -> None:
        self.expect("(")
        if self.word == "<":
            raise self.error("named branches of ports are not supported: write I(<port>)")
        a = self.symbol("node")
        b = self.symbol("node").number if self.take(",") else REFERENCE
        self.expect(")")
        while True:
            self._declare(name := self.name(), Symbol("branch", len(self.module.branches), a.type))
            self.module.branches.append(Branch(a.number, b, self.slot(), name))
            if not self.take(","):
                break
        self.expect(";")

    def _declaration(self, body: list[Node], attributes: dict[str, str]) -> bool:
        """Take variables or parameters, if they come next. Initial values are set in `body`."""
        if self.word not in (*_TYPES, "parameter", "localparam"):
            return False
        role = self.advance()
        kind = role if role in _TYPES else self.advance() if self.word in _TYPES else ""
        kind = "integer" if kind == "genvar" else kind
        while True:
            if role in _TYPES:
                self._variable(kind, body, attributes)
            else:
                self._parameter(kind, role == "parameter" and len(self.names.maps) == 1, attributes)
            if not self.take(","):
                break
        self.expect(";")
        return True

    def _storage(self) -> tuple[list[int], tuple[int, int] | None, bool]:
        """New slots for a value or an array, in the order of its initial values; its bounds; if it is an array."""
        if not self.take("["):
            return [self.slot()], None, False
        first = self._constant(self.number().node)
        self.expect(":")
        last = self._constant(self.number().node)
        self.expect("]")
        if not abs(last - first) < MAX_ARRAY or self.module.slots > MAX_SLOTS:
            raise self.error(f"the limit is {MAX_ARRAY:,} items in an array, and {MAX_SLOTS:,} in all")
        slots = [self.slot() for _ in range(int(abs(last - first)) + 1)]
        return slots if first <= last else slots[::-1], (int(min(first, last)), len(slots)), True

    def _constant(self, node: Node) -> float:
        if isinstance(node, int):
            fixed = [p.default for p in self.module.parameters if p.slot == node and p.kind == "fixed"]
            node = fixed[0] if fixed else node
        if isinstance(node, list) and node[0] in ("+", "-", "*"):
            node = BINARY[node[0]](*map(self._constant, node[1:]))
        if not isinstance(node, float):
            raise self.error("the bounds of an array must be fixed numbers")
        return node

    def _initial(self, count: int, is_array: bool, kind: str) -> tuple[list[Node], str]:
        """Take the value after an equals sign. Returns it for each slot, and its type."""
        value = self.expression()
        if not is_array:
            kind = kind or ("string" if value.type == "string" else self.numeric(value).type)
            return [self._assigned(value, kind)], kind
        if value.type != "list" or len(value.node) != count + 1 or kind == "string":
            raise self.error(f"this array needs a list of {count} numbers")
        return [converted(Typed(item, "real"), kind) for item in value.node[1:]], kind or "real"

    def _assigned(self, value: Typed, kind: str) -> Node:
        if kind == "string" and value.type != "string":
            raise self.error("a string is needed here")
        return value.node if kind == "string" else converted(self.numeric(value), kind)

    def _variable(self, kind: str, body: list[Node], attributes: dict[str, str]) -> None:
        name = self.name()
        attributes = attributes | self._attributes()
        known = self.names.maps[0].get(name)
        if self._own is not None and known is not None and known.type == "":  # an argument gets its type
            self.names[name] = known._replace(type=kind)
            return
        slots, bounds, is_array = self._storage()
        self._declare(name, Symbol("variable", min(slots), kind, bounds))
        if self._own is not None:
            self._own += slots
        elif attributes and kind != "string" and not is_array:
            self.module.outputs[name] = [slots[0], attributes.get("multiplicity", "none")]
        if self.take("="):
            values = self._initial(len(slots), is_array, kind)[0]
            body += [["set", slot, value] for slot, value in zip(slots, values, strict=True)]
        elif kind == "string":
            body += [["set", slot, ["string", ""]] for slot in slots]

    def _parameter(self, kind: str, settable: bool, attributes: dict[str, str]) -> None:
        place, name = self.place, self.name()
        slots, bounds, is_array = self._storage()
        self.expect("=")
        defaults, found = self._initial(len(slots), is_array, kind)
        self._declare(name, Symbol("parameter", min(slots), kind or found.replace("integer", "real"), bounds))
        ranges = []
        while self.word in ("from", "exclude"):
            ranges += self._range(self.advance() == "exclude")
        attributes = attributes | self._attributes()
        kind = (kind or "real") if settable and not is_array and found != "string" else "fixed"
        for slot, default in zip(slots, defaults, strict=True):
            self.module.parameters.append(
                Parameter(name, slot, kind, default, ranges, attributes.get("units", ""), place)
            )

    def _range(self, excluded: bool) -> list[list[Node]]:
        if self.word in ("'", "{"):  # the choices of a string, which no netlist can set
            self._until("}")
            return []
        opening = self.advance() if self.word in ("[", "(") else ""
        low = self.number().node
        if opening and self.take(":"):
            high = self.number().node
            if self.word not in ("]", ")"):
                raise self.missing("']' or ')'")
            return [[excluded, low, opening == "[", high, self.advance() == "]"]]
        if opening:
            self.expect(")")
        return [[excluded, low, True, low, True]]

    # Analog functions. One may be called above its definition, so each is read when it is first needed.

    def _function_name(self, position: int) -> str:
        words = [word for word, _ in self.tokens[position + 1 : position + 3]] + ["", ""]
        return words[words[0] in _TYPES]

    def _find_functions(self) -> None:
        self._definitions: dict[str, int] = {}
        for position in range(self.position, len(self.tokens)):
            if (word := self.tokens[position][0]) == "endmodule":
                break
            if word == "function":
                name = self._function_name(position)
                if self._definitions.setdefault(name, position) != position:
                    raise self.error(f"the function {name} is defined twice", self.tokens[position][1])

    def function_named(self, name: str) -> Symbol | None:
        if name not in self._definitions:
            return None
        if name not in self._functions:
            self._functions[name] = None
            outer = (self.position, self.names, self._own, self.guarded)
            self.move(self._definitions[name] + 1)
            visible = {key: s for key, s in self.names.maps[-1].items() if s.kind == "parameter"}
            self.names, self.guarded = ChainMap({}, visible), 0
            self._functions[name] = self._function()
            position, self.names, self._own, self.guarded = outer
            self.move(position)
        if self._functions[name] is None:
            raise self.error(f"the function {name} calls itself, which Verilog-A does not allow")
        return self._functions[name]

    def _function(self) -> Symbol:
        kind = self.advance() if self.word in ("real", "integer") else "real"
        self._own = own = [self.slot()]
        self._declare(self.name(), Symbol("variable", own[0], kind))
        self.expect(";")
        arguments: list[tuple[str, str]] = []
        body: list[Node] = []
        while self.word in (*_DIRECTIONS, "(*") or self._declaration(body, {}):
            self._attributes()
            if self.word in _DIRECTIONS:
                direction = self.advance()
                typed = self.advance() if self.word in ("real", "integer") else ""
                while True:
                    arguments.append((name := self.name(), direction))
                    if name not in self.names.maps[0]:
                        own.append(self.slot())
                        self.names[name] = Symbol("variable", own[-1], typed)
                    if not self.take(","):
                        break
                self.expect(";")
        for name, _ in arguments:
            self.names[name] = symbol = self.names[name]._replace(type=self.names[name].type or "real")
            if symbol.kind != "variable" or symbol.bounds or symbol.type == "string":
                raise self.error(
                    f"the argument {name} must be one number: arrays and strings are not supported"
                )
        while not self.take("endfunction"):
            body += self._statement()
        number = len(self.module.functions)
        self.signatures[number] = [(direction, self.names[name].type) for name, direction in arguments]
        slots = [[self.names[name].number, direction] for name, direction in arguments]
        self.module.functions.append(Function(slots, own, body))
        return Symbol("function", number, kind)

    # Statements

    def _statement(self) -> list[Node]:
        self.nest()
        self._attributes()
        word, place = self.word, self.place
        if self.take(";"):
            found = []
        elif self.take("begin"):
            found = self._block()
        elif word == "if":
            found = self._if()
        elif self.take("case"):
            found = self._case(place)
        elif word in ("for", "while", "repeat"):
            found = self._loop(self.advance(), place)
        elif self.take("@"):
            found = self._event()
        elif word.startswith("$"):
            found = [["task", self.advance(), place, *(value.node for value in self.arguments())]]
            self.expect(";")
        elif word in ("disable", "break", "continue", "return", "forever", "casex", "casez"):
            raise self.error(f"'{word}' is not supported")
        elif word in ("", "end", "else", "endmodule", "endfunction", "endcase", *_TYPES):
            raise self.missing("a statement or 'end'")
        else:
            is_access = any(word in pair for pair in self.disciplines.values())
            is_call = self.tokens[self.position + 1][0] == "("
            if is_call and self.function_named(word):  # for its output arguments
                found = [["set", self._temporary(), self.number().node]]
            else:
                found = [self._contribution() if is_access and is_call else self._assignment()]
            self.expect(";")
        self.depth -= 1
        return found

    def _block(self) -> list[Node]:
        if self.take(":"):
            self.name()
        outer, self.names = self.names, self.names.new_child()
        body: list[Node] = []
        while not self.take("end"):
            if not self._declaration(body, self._attributes()):
                body += self._statement()
        self.names = outer
        return body

    def _condition(self) -> Typed:
        self.expect("(")
        value = self.number()
        self.expect(")")
        return value

    def _if(self) -> list[Node]:
        arms, place = [], self.place
        while self.take("if"):
            arms.append([self._condition().node, self._statement()])
            if not self.take("else"):
                return [["if", arms, [], place]]
        return [["if", arms, self._statement(), place]]

    def _case(self, place: int) -> list[Node]:
        self.expect("(")
        subject, slot = self.expression(), self._temporary()
        self.expect(")")
        arms: list[Node] = []
        default: list[Node] = []
        while not self.take("endcase"):
            if self.take("default"):
                self.take(":")
                default = self._statement()
                continue
            test: Node = 0.0
            while True:
                label = self._assigned(self.expression(), "string" if subject.type == "string" else "real")
                test = ["||", test, ["==", slot, label]]
                if not self.take(","):
                    break
            self.expect(":")
            arms.append([test, self._statement()])
        value = subject.node if subject.type == "string" else self.numeric(subject).node
        return [["set", slot, value], ["if", arms, default, place], ["set", slot, 0.0]]

    def _temporary(self) -> int:
        slot = self.slot()
        if self._own is not None:
            self._own.append(slot)
        return slot

    def _loop(self, word: str, place: int) -> list[Node]:
        if word == "while":
            return [["while", self._condition().node, self._statement(), place]]
        if word == "repeat":
            left = self._temporary()
            start, step = (
                ["set", left, converted(self._condition(), "integer")],
                ["set", left, ["-", left, 1.0]],
            )
            return [start, ["while", [">", left, 0.0], [*self._statement(), step], place]]
        self.expect("(")
        start = self._assignment()
        self.expect(";")
        condition = self.number().node
        self.expect(";")
        step = self._assignment()
        self.expect(")")
        return [start, ["while", condition, [*self._statement(), step], place]]

    def _event(self) -> list[Node]:
        """A steady state has no first step: what a model prepares there is done in every evaluation."""
        self.expect("(")
        at_start = False
        while True:
            if self.word not in (*_AT_THE_START, "final_step"):
                raise self.error(
                    f"the event '{self.word[:40]}' is not supported: a steady state has no events"
                )
            at_start |= self.advance() in _AT_THE_START
            self.arguments()
            if not (self.take("or") or self.take(",")):
                break
        self.expect(")")
        body = self._statement()
        return body if at_start else []

    def _assignment(self) -> Node:
        target = self.reference("variable")
        if target.type == "list":
            raise self.error("an array is assigned item by item")
        self.expect("=")
        value = self._assigned(self.expression(), target.type)
        return ["set" if isinstance(target.node, int) else "store", target.node, value]

    def _contribution(self) -> Node:
        is_potential, target, backwards = self.access()
        if self.word == ":":
            raise self.error("indirect contributions are not supported")
        self.expect("<+")
        branch, value = self.branch(target), self.number().node
        self.module.driven.append(branch)
        return ["contribute", branch, is_potential, _is_noise(value), ["neg", value] if backwards else value]


def _after(words: list[str], key: str, distance: int = 1) -> str:
    position = words.index(key) + distance if key in words else len(words)
    return words[position] if position < len(words) else ""


def _is_noise(node: Node) -> bool:
    if not isinstance(node, list):
        return False
    if node[0] in ("+", "-", "*", "neg"):
        return (any if node[0] == "*" else all)(map(_is_noise, node[1:]))
    return node[0] == "system" and node[1].endswith("_noise")
