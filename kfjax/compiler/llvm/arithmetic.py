"""The lines that compute one entry from operands that are at hand."""

from collections.abc import Sequence
from typing import NamedTuple

from kfjax.compiler.entries.graph import BOOL, Entry
from kfjax.compiler.llvm.code import Code, Scope, label
from kfjax.compiler.llvm.instructions import Instructions, type_of


def operands_of(entry: Entry, product: Entry | None) -> tuple[Entry, ...]:
    """The operands of `entry`; if it is a sum that takes a `product`, its factors and the other."""
    if product is None:
        return entry.operands
    return *product.operands, entry.operands[entry.operands[0] is product]


def in_any_lane(code: Code, scope: Scope, flags: str, lanes: int) -> str:
    if lanes == 1:
        return flags
    bits = code.value(scope, f"bitcast {type_of(BOOL, lanes)} {flags} to i{lanes}")
    return code.value(scope, f"icmp ne i{lanes} {bits}, 0")


class Arithmetic(NamedTuple):
    """Adds operations to `code`."""

    code: Code
    instructions: Instructions

    def compute(
        self, scope: Scope, entry: Entry, lanes: int, given: Sequence[str], product: Entry | None
    ) -> str:
        """The name of `entry`, from those of its `operands_of` in so many lanes."""
        if product:
            return self._multiply_add(scope, entry, lanes, given, entry.operands[0] is product)
        if entry.op == "routine_if":
            return self._routine_if(scope, entry, lanes, given)
        return self.code.value(scope, self.instructions.operation(entry, lanes, given))

    def _multiply_add(
        self, scope: Scope, entry: Entry, lanes: int, given: Sequence[str], product_first: bool
    ) -> str:
        """A product and a sum, fused here and not by LLVM, so that every target rounds alike."""
        a, b, c = given
        if entry.op == "add":
            return self.code.value(
                scope, self.instructions.multiply_add(entry.dtype, lanes, a, b, c)
            )
        negated, name = self.code.name(), self.code.name()
        terms = (a, b, negated) if product_first else (negated, b, c)
        self.code.add(
            scope,
            f"{negated} = fneg {type_of(entry.dtype, lanes)} {c if product_first else a}",
            f"{name} = {self.instructions.multiply_add(entry.dtype, lanes, *terms)}",
        )
        return name

    def _routine_if(self, scope: Scope, entry: Entry, lanes: int, given: Sequence[str]) -> str:
        """The second operand, except in the rare lanes where the first asks for a routine."""
        code, kind, flags = self.code, type_of(entry.dtype, lanes), type_of(BOOL, lanes)
        asked = in_any_lane(code, scope, given[0], lanes)
        before, rare, after, found, chosen, name = (code.name() for _ in range(6))
        code.add(
            scope,
            *(f"br label {before}", label(before)),
            f"br i1 {asked}, label {rare}, label {after}, !prof !0",
            label(rare),
            f"{found} = {self.instructions.routine(entry.detail, entry.dtype, lanes, given[2:])}",
            f"{chosen} = select {flags} {given[0]}, {kind} {found}, {kind} {given[1]}",
            *(f"br label {after}", label(after)),
            f"{name} = phi {kind} [{given[1]}, {before}], [{chosen}, {rare}]",
        )
        return name
