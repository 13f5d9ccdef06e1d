"""The branches of `.if`, `.elseif` and `.else`, and the cards that stand in them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from hbopt.errors import InputError
from hbopt.language.parse import parse
from hbopt.language.tree import Call, Number, Tree
from hbopt.netlist.scan import Card

CONDITIONAL_CARDS = (".if", ".elseif", ".elif", ".else", ".endif")
_MAX_NESTING = 40


@dataclass(eq=False)
class Branch:
    """One branch of an `.if`, which `card` opens.

    `outer` is the branch that the whole `.if` stands in, and `earlier` are the branches above this one.
    """

    card: Card
    outer: Branch | None
    earlier: tuple[Branch, ...] = ()

    @cached_property
    def condition(self) -> Tree:
        """The expression on its card, as written; true for an `.else`."""
        if self.card.keyword == ".else":
            return Number(1.0)
        return parse(self.card.text[len(self.card.keyword) :], self.card.where)

    def taken(self) -> Tree:
        """An expression that is true where this branch is the one that counts."""
        tree = self.condition
        for branch in self.earlier:
            tree = Call("&&", (Call("!", (branch.condition,)), tree))
        return Call("&&", (self.outer.taken(), tree)) if self.outer else tree


def after(card: Card, current: Branch | None) -> Branch | None:
    """The branch that the cards after one of `CONDITIONAL_CARDS` stand in."""
    if card.keyword == ".if":
        branch = Branch(card, current)
    elif current is None:
        raise InputError(f"this {card.keyword} has no .if before it", card.where)
    elif card.keyword in (".else", ".endif") and card.text[len(card.keyword) :].strip():
        hint = "; write .elseif as one word" * (card.keyword == ".else")
        raise InputError(f"nothing may follow {card.keyword} on its line{hint}", card.where)
    elif card.keyword == ".endif":
        return current.outer
    elif current.card.keyword == ".else":
        raise InputError(f"this {card.keyword} follows the .else at {current.card.where}", card.where)
    else:
        branch = Branch(card, current.outer, (*current.earlier, current))
    depth, outer = 0, branch.outer
    while outer:
        depth, outer = depth + 1, outer.outer
    if max(depth, len(branch.earlier)) >= _MAX_NESTING:
        raise InputError(f"an .if is over the limit of {_MAX_NESTING} levels or branches", card.where)
    return branch


def check_closed(current: Branch | None) -> None:
    """Refuse a block that ends inside an `.if`."""
    if current:
        raise InputError("this .if has no .endif", (*current.earlier, current)[0].card.where)
