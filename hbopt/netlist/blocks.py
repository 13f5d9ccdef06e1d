"""The hierarchy of a netlist as written: the top level and its subcircuits, each with what it defines."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from hbopt.errors import InputError, suggest
from hbopt.language.tree import Tree
from hbopt.netlist.deck import Notes
from hbopt.netlist.scan import Card, Scanner, WrittenValue

MAX_SUBCIRCUIT_DEPTH = 50
MAX_CARDS = 200_000
MAX_CHARACTERS = 20_000_000

PARAM_CARDS = (".param", ".params", ".parameter", ".parameters", ".global_param")
_FUNC_CARDS = (".func", ".function")


class Setting(NamedTuple):
    """A parameter's definition: its value, and the card that gives it."""

    value: WrittenValue
    card: Card


class Function(NamedTuple):
    """A function that a `.func` defines."""

    arguments: tuple[str, ...]
    body: Tree


class SubcircuitCall(NamedTuple):
    """An X card: an instance of a subcircuit, with its nodes and the values that it passes."""

    card: Card
    nodes: list[str]
    block: Block
    values: dict[str, WrittenValue]


@contextmanager
def reading(card: Card) -> Iterator[None]:
    """Give errors that have no place the place of `card`."""
    try:
        yield
    except InputError as error:
        raise InputError(error.cause, error.where or card.where) from None


@dataclass(eq=False)
class Block:
    """The top level or a `.subckt`. Its cards are only looked into if it is used."""

    name: str
    heading: Card | None
    parent: Block | None
    notes: Notes
    cards: list[Card] = field(default_factory=list)
    models: dict[str, list[Card]] = field(default_factory=dict)
    blocks: dict[str, list[Block]] = field(default_factory=dict)
    _size: tuple[int, int, int] | None = None

    @cached_property
    def interface(self) -> tuple[list[str], dict[str, Setting]]:
        """The pins, and the parameters with their defaults."""
        if self.heading is None:
            return [], {}
        with reading(self.heading):
            words, values = _words_and_values(self.heading)
        pins = words[1:]
        if len(set(pins)) < len(pins):
            raise InputError(f"the subcircuit {self.name} has two pins of one name", self.heading.where)
        return pins, {name: Setting(value, self.heading) for name, value in values.items()}

    @cached_property
    def definitions(self) -> tuple[dict[str, Setting], dict[str, Function]]:
        """The parameters and functions. A later definition replaces an earlier one."""
        params, functions = dict(self.interface[1]), {}
        for card in self.cards:
            if card.keyword not in PARAM_CARDS + _FUNC_CARDS:
                continue
            with reading(card):
                scanner = Scanner(card)
                scanner.skip()
                while scanner.word:
                    name = scanner.word
                    if not (name[0].isalpha() or name[0] == "_") or not _plain(name):
                        raise scanner.missing("a name, which starts with a letter,")
                    if card.text.startswith("(", scanner.end) or card.keyword in _FUNC_CARDS:
                        functions[name] = _function(scanner)
                        continue
                    earlier, value = params.get(name), scanner.assignment()
                    if earlier and earlier.value.tree != value.tree and not earlier.card.included:
                        cause = f"the parameter {name} is defined twice; this replaces {earlier.card.where}"
                        self.notes.warn(cause, card.where)
                    params[name] = Setting(value, card)
        return params, functions

    @cached_property
    def instances(self) -> dict[Card, SubcircuitCall]:
        """The X cards."""
        found = {}
        for card in self.cards:
            if card.keyword.startswith("x"):
                with reading(card):
                    words, values = _words_and_values(card)
                    if not words:
                        raise InputError(f"{card.keyword} needs its nodes and the name of a subcircuit")
                    found[card] = SubcircuitCall(card, words[:-1], self._find(words[-1], card), values)
        return found

    def _find(self, name: str, card: Card) -> Block:
        known: list[str] = []
        block: Block | None = self
        while block:
            if name in block.blocks:
                rivals = block.blocks[name]
                texts = [(b.heading, [c.text for c in b.cards]) for b in rivals if b.heading]
                return rivals[choose([h for h, _ in texts], [t for _, t in texts], f"subcircuit {name}")]
            known += block.blocks
            block = block.parent
        raise InputError(f"{card.keyword}: there is no subcircuit '{name}'{suggest(name, known)}")

    def check_size(self, callers: tuple[Block, ...] = ()) -> tuple[int, int, int]:
        """Refuse a hierarchy that is circular or too large, before any of it is expanded."""
        if self._size is None:
            count = 1 + len(self.cards) + len(self.definitions[0]) + len(self.models) * bool(callers)
            texts = [*self.cards, *(cards[0] for cards in self.models.values() if callers)]
            characters, depth = sum(len(card.text) for card in texts), 0
            path = (*callers, self)
            for card, instance in self.instances.items():
                if instance.block in path:
                    circle = " -> ".join(
                        b.name for b in (*path[path.index(instance.block) :], instance.block)
                    )
                    raise InputError(f"the subcircuits contain each other in a circle: {circle}", card.where)
                inner = instance.block.check_size(path) if len(path) <= MAX_SUBCIRCUIT_DEPTH else (0, 0, 0)
                count, characters = count + inner[0], characters + inner[1] + inner[0] * len(card.keyword)
                depth = max(depth, inner[2] + 1)
                if len(callers) + depth > MAX_SUBCIRCUIT_DEPTH:
                    cause = f"subcircuits are nested deeper than the limit of {MAX_SUBCIRCUIT_DEPTH}"
                    raise InputError(cause, card.where)
            if count > MAX_CARDS or characters > MAX_CHARACTERS:
                limit = f"{MAX_CARDS:,} elements and parameters" if count > MAX_CARDS else "20 MB of text"
                where = (self.heading or self.cards[-1]).where
                raise InputError(f"the circuit expands to more than the limit of {limit}", where)
            self._size = count, characters, depth
        return self._size


def choose(cards: list[Card], contents: list[list[str]], what: str) -> int:
    """Which of several definitions of one name counts: the main file's, over those it includes."""
    own = [k for k, card in enumerate(cards) if not card.included] or list(range(len(cards)))
    for k in own[1:]:
        if " ".join(contents[k]).lower().split() != " ".join(contents[own[0]]).lower().split():
            cause = f"the {what} is defined twice, differently: here and at {cards[own[0]].where}"
            raise InputError(cause, cards[k].where)
    return own[0]


def read_blocks(cards: list[Card], notes: Notes) -> Block:
    """The top level, with the subcircuits it defines."""
    top = block = Block("", None, None, notes)
    for card in cards:
        if card.keyword in (".subckt", ".macro", ".model"):
            words = card.text.replace("(", " ").replace(",", " ").lower().split(None, 2)
            if len(words) < 2:
                raise InputError(f"{card.keyword} needs a name", card.where)
            if card.keyword == ".model":
                block.models.setdefault(words[1], []).append(card)
                continue
            inner = Block(words[1], card, block, notes)
            block.blocks.setdefault(inner.name, []).append(inner)
            block = inner
        elif card.keyword in (".ends", ".eom"):
            if block.parent is None:
                raise InputError(f"this {card.keyword} closes no .subckt", card.where)
            block = block.parent
        else:
            (top if card.keyword == ".global" else block).cards.append(card)
    if block.heading:
        raise InputError(f"the subcircuit {block.name} has no .ends", block.heading.where)
    return top


def _plain(name: str) -> bool:
    return all(character.isalnum() or character in "_.$#§" for character in name)


def _words_and_values(card: Card) -> tuple[list[str], dict[str, WrittenValue]]:
    scanner = Scanner(card._replace(text=_without_params_mark(card.text)))
    scanner.skip()
    words, values = [], {}
    while scanner.positional:
        words.append(scanner.name("a name"))
    while name := scanner.word:
        if name in values:
            raise InputError(f"'{name}' is given twice")
        values[name] = scanner.assignment()
    return words, values


def _without_params_mark(text: str) -> str:
    return re.sub(r"(?i)(?<![^\s)])params? *+:", lambda mark: " " * len(mark[0]), text)


def _function(scanner: Scanner) -> Function:
    match = re.compile(r"\s*+\(([^()]*+)\)\s*+=?").match(scanner.text, scanner.end)
    if not match:
        raise InputError(f"a function is written as {scanner.word}(x, y) = {{x + y}}")
    arguments = tuple(match[1].lower().replace(",", " ").split())
    return Function(arguments, scanner.expression(match.end()).tree)
