"""Text to syntax trees and back, for netlists and for measures.

The two share one grammar, with these differences. Measures have indices, lists and probes such as
`hb.v(out)`, and `a**b**c` groups to the right. Netlists have the probes `v()` and `i()`, may use braces
and quotes as parentheses, and `a**b**c` groups to the left, as in ngspice.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence

from hbopt.errors import InputError, Location, warn
from hbopt.language.tree import Call, Index, Name, Number, Probe, Slice, Tree
from hbopt.units import read_number, spice_number, warn_of_capital_m

MAX_DEPTH = 100
MAX_LENGTH = 1_000_000

_TOKEN = re.compile(
    r"""\s*(?:
      (?P<name>(?:[^\W\d]|[0-9]+[a-z]\w*\.(?=[a-z_]))[\w$#§\u0300-\u036f]*(?:\.[\w$#§\u0300-\u036f]+)*)
    | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?[\w°]*)
    | (?P<symbol>\*\*|&&|\|\||[<>=!]=|<>|\S)
    | (?P<end>)
    )""",
    re.VERBOSE | re.IGNORECASE,
)
_PROBE_ARGUMENTS = re.compile(r"([^()]*)\)")
_SYNONYMS = {"&": "&&", "|": "||", "<>": "!=", "=": "==", "~": "!", "and": "&&", "or": "||"}
_BINARY = {
    "||": 1, "&&": 2, "==": 3, "!=": 3, "<": 4, "<=": 4, ">": 4, ">=": 4,
    "+": 5, "-": 5, "*": 6, "/": 6, "%": 6, "**": 8, "^": 8,
}  # fmt: skip
_UNARY = 7
_ATOM = 9
_CLOSERS = {"(": ")", "{": "}", "'": "'", '"': '"'}
_LOGICAL = frozenset(("||", "&&", "==", "!=", "<", "<=", ">", ">=", "!", "xor"))


def parse(text: str, where: Location | None = None, *, measure: bool = False) -> Tree:
    """The tree of an expression. Names become lower case; functions are checked when it is evaluated."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"an expression is longer than the limit of {MAX_LENGTH:,} characters", where)
    parser = _Parser(text, where, measure)
    tree = parser.expression()
    if parser.kind != "end":
        raise parser.error("an operator")
    if len(text) > MAX_DEPTH:
        check_depth(tree, where)
    if measure:
        warn_of_capital_m(re.sub(r"\.\w+\([^()]*\)", "", text), where)
        if re.search(r"(?<![\w.])[12]0\s*\*\s*log\s*\(", text, re.IGNORECASE):
            warn("log() is the natural logarithm; for decibels write log10(), db() or dbm()", where)
    return tree


def parse_from(text: str, start: int, where: Location | None = None) -> tuple[Tree, int]:
    """The longest netlist expression that begins at `start`, and where it ends."""
    parser = _Parser(text, where, False, start)
    tree = parser.expression()
    if parser.taken - start > MAX_DEPTH:
        check_depth(tree, where)
    return tree, parser.taken


class _Parser:
    """A recursive-descent parser with one token of look-ahead."""

    def __init__(self, text: str, where: Location | None, measure: bool, start: int = 0) -> None:
        self.text = text.replace("−", "-").replace("–", "-")
        self.where = where
        self.measure = measure
        self.depth = 0
        self.end = start
        self.kind = self.token = ""
        self.advance()

    def advance(self) -> None:
        match = _TOKEN.match(self.text, self.end)
        assert match
        self.taken = self.end
        self.kind = match.lastgroup or "end"
        self.token = match[self.kind]
        self.start, self.end = match.start(self.kind), match.end()

    def take(self, symbol: str) -> bool:
        found = self.token == symbol
        if found:
            self.advance()
        return found

    def expect(self, symbol: str) -> None:
        if not self.take(symbol):
            raise self.error(f"'{symbol}'")

    def error(self, wanted: str) -> InputError:
        shown = self.text[max(self.start - 60, 0) : self.start + 30].strip()
        found = "at the end of" if self.kind == "end" else f"before '{self.token[:30]}' in"
        return InputError(f"expected {wanted} {found} the expression '{shown}'", self.where)

    def nest(self) -> None:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise _too_deep(self.where)

    def expression(self) -> Tree:
        tree = self.binary(1)
        if self.take("?"):
            self.nest()
            then = self.expression()
            self.expect(":")
            tree = Call("if", (tree, then, self.expression()))
            self.depth -= 1
        return tree

    def operator(self) -> str:
        return _SYNONYMS.get(self.token.lower(), self.token)

    def binary(self, lowest: int) -> Tree:
        """Precedence climbing, over operators that bind at least as tightly as `lowest`."""
        self.nest()
        left, length = self.unary(max(lowest, _UNARY)), 0
        while (level := _BINARY.get(symbol := self.operator(), 0)) >= lowest:
            if (length := length + 1) > MAX_DEPTH:
                raise _too_deep(self.where)
            if symbol in "+-":
                left = self.terms(left)
                continue
            self.advance()
            right = self.binary(level if level == 8 and self.measure else level + 1)
            if symbol == "^":  # between truth values, this is PSpice's and LTspice's exclusive or
                logical = all(isinstance(x, Call) and x.function in _LOGICAL for x in (left, right))
                symbol = "xor" if logical else "**"
            elif level == 4 and self.measure and _BINARY.get(self.token) == 4:
                raise InputError("comparisons cannot be chained: write (a < b) && (b < c)", self.where)
            left = Call(symbol, (left, right))
        self.depth -= 1
        return left

    def terms(self, first: Tree) -> Tree:
        signed = []
        while (sign := self.token) in ("+", "-"):
            self.advance()
            signed.append((sign, self.binary(6)))
        if len(signed) > 16:
            return sum_of([first, *(term if sign == "+" else _negative(term) for sign, term in signed)])
        for sign, term in signed:
            first = Call(sign, (first, term))
        return first

    def unary(self, level: int) -> Tree:
        symbol = self.operator()
        if symbol not in ("+", "-", "!"):
            tree = self.atom()
            while self.measure and self.take("["):
                indices = [self.index()]
                while self.take(","):
                    indices.append(self.index())
                self.expect("]")
                tree = Index(tree, tuple(indices))
            return tree
        self.advance()
        operand = self.binary(level)
        if symbol == "-":
            return _negative(operand)
        return operand if symbol == "+" else Call("!", (operand,))

    def index(self) -> Tree | Slice:
        parts: list[Tree | None] = []
        while True:
            parts.append(None if self.token in (":", ",", "]") else self.expression())
            if len(parts) == 3 or not self.take(":"):
                break
        if len(parts) > 1:
            return Slice(*parts)
        if parts[0] is None:
            raise self.error("an index")
        return parts[0]

    def atom(self) -> Tree:
        token = self.token
        if self.kind == "number":
            self.advance()
            number = Number(read_number(token, self.where))
            imaginary = token[-1] == "j" and not token[-2].isalpha()  # as in Python; joules are J
            return Call("complex", (Number(0.0), number)) if imaginary else number
        if self.kind == "name":
            name = token.lower()
            self.advance()
            if self.token != "(":
                return Name(name)
            if name in ("v", "i") or (self.measure and "." in name):
                return self.probe(name)
            if name == "neg":  # the tree's own name for a minus sign
                return _negative(self.binary(_ATOM))
            self.advance()
            return Call(name, self.arguments(")", is_draw=name in ("gauss", "agauss")))
        if token in _CLOSERS:
            self.advance()
            tree = self.expression()
            self.expect(_CLOSERS[token])
            return tree
        if self.measure and self.take("["):
            return Call("list", self.arguments("]"))
        raise self.error("a value")

    def arguments(self, closer: str, *, is_draw: bool = False) -> tuple[Tree, ...]:
        values = []
        if not self.take(closer):
            values.append(self.expression())
            while self.take(","):
                values.append(self.expression())
            if is_draw and len(values) == 2 and self.kind == "name":  # a slip in IHP's SG13G2 statistics
                shown = self.text[max(self.start - 50, 0) : self.end + 1].strip()
                warn(
                    f"a comma is missing before the last value in '{shown}', and is taken as read", self.where
                )
                values.append(self.expression())
            self.expect(closer)
        return tuple(values)

    def probe(self, name: str) -> Probe:
        match = _PROBE_ARGUMENTS.match(self.text, self.end)
        args = (
            tuple(arg.strip("{}'\"") for arg in match[1].lower().replace(",", " ").split()) if match else ()
        )
        if not match or not args or not all(args):
            raise InputError(f"{name}() takes names, such as those of nodes, and a closing ')'", self.where)
        self.end = match.end()
        self.advance()
        return Probe(name, args)


def _negative(tree: Tree) -> Tree:
    return Number(-tree.value) if isinstance(tree, Number) else Call("neg", (tree,))


def sum_of(terms: Sequence[Tree]) -> Tree:
    """The sum of the terms, added in pairs so that a long sum is not a deep tree."""
    if len(terms) < 2:
        return terms[0] if terms else Number(0.0)
    half = (len(terms) + 1) // 2
    return Call("+", (sum_of(terms[:half]), sum_of(terms[half:])))


def children(tree: Tree) -> tuple[Tree, ...]:
    """The trees directly under `tree`, in the order they are written."""
    if isinstance(tree, Call):
        return tree.args
    if isinstance(tree, Index):
        parts = [(i.start, i.stop, i.step) if isinstance(i, Slice) else (i,) for i in tree.indices]
        return (tree.value, *(part for group in parts for part in group if part is not None))
    return ()


def subtrees(tree: Tree) -> Iterator[Tree]:
    """`tree` and everything under it, in the order it is written."""
    stack = [tree]
    while stack:
        node = stack.pop()
        yield node
        stack.extend(reversed(children(node)))


def names(tree: Tree) -> list[str]:
    """The names that `tree` reads, each once, in the order they are written."""
    return list(dict.fromkeys(node.name for node in subtrees(tree) if isinstance(node, Name)))


def substitute(
    tree: Tree, name: Callable[[Name], Tree], probe: Callable[[Probe], Tree] | None = None
) -> Tree:
    """A copy of a netlist's expression, each name and probe replaced by what these functions give for it."""
    if isinstance(tree, Call):
        return Call(tree.function, tuple([substitute(arg, name, probe) for arg in tree.args]))
    if isinstance(tree, Probe) and probe:
        return probe(tree)
    return name(tree) if isinstance(tree, Name) else tree


def check_depth(tree: Tree, where: Location | None) -> None:
    """Refuse a tree that is too deep to be walked, compared or pickled by recursion."""
    level = [tree]
    for _ in range(MAX_DEPTH):
        level = list({id(child): child for node in level for child in children(node)}.values())
        if not level:
            return
    raise _too_deep(where)


def _too_deep(where: Location | None) -> InputError:
    return InputError(f"an expression is nested deeper than the limit of {MAX_DEPTH} levels", where)


def unparse(tree: Tree) -> str:
    """Text that `parse` turns into `tree` again, with parentheses wherever SPICE dialects disagree."""
    return _text(tree, 0)


def _text(tree: Tree | Slice | None, lowest: int) -> str:
    level = _ATOM
    match tree:
        case None:
            text = ""
        case Number(value):
            text = spice_number(value)
            level = 0 if text.startswith("-") else _ATOM
        case Name(name):
            text = name
        case Probe(name, args):
            text = f"{name}({','.join(args)})"
        case Slice(start, stop, step):
            text = ":".join([_text(part, 0) for part in ((start, stop, step) if step else (start, stop))])
        case Index(value, indices):
            text = f"{_text(value, _ATOM)}[{','.join([_text(index, 0) for index in indices])}]"
        case Call("neg" | "!" as symbol, (operand,)):
            text, level = ("-" if symbol == "neg" else "!") + _text(operand, _ATOM), 0
        case Call(symbol, (left, right)) if symbol in _BINARY:
            level = _BINARY[symbol]
            sides = (level, level + 1) if level in (5, 6) else (_ATOM, _ATOM) if level == 8 else (5, 5)
            gap = " " if level < 6 else ""
            text = f"{_text(left, sides[0])}{gap}{symbol}{gap}{_text(right, sides[1])}"
        case Call("if", (condition, then, otherwise)):  # ngspice has no if()
            text = f"(({_text(condition, 0)}) ? ({_text(then, 0)}) : ({_text(otherwise, 0)}))"
        case Call("time" | "s" as symbol, ()):
            text = symbol
        case Call(function, args):
            text = f"{function}({', '.join([_text(arg, 0) for arg in args])})"
    return f"({text})" if level < lowest else text
