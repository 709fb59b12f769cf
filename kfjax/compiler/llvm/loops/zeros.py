"""Which entries of each block are known to be zero, so that products can pass over them."""

from collections.abc import Iterable

import numpy as np

from kfjax.compiler.entries.blocks import Product, Window, constant_values
from kfjax.compiler.entries.graph import Entry

_MOST_GUESSES = 3
_KEEPING_ZEROS = {"abs", "convert", "inside", "neg", "sqrt"}


class Zeros:
    """For each block among `entries`, the entries that may be nonzero."""

    def __init__(self, entries: Iterable[Entry]) -> None:
        blocks = sorted((entry for entry in entries if entry.shape), key=lambda e: e.number)
        self._nonzero: dict[Entry, np.ndarray] = {}
        # A carried block is guessed to keep the zeros that it starts with, until a step fills them.
        self._carried = {entry: np.asarray(False) for entry in blocks if entry.op == "carry"}
        for guess in range(len(self._carried) + _MOST_GUESSES + 1):
            for block in blocks:
                self._nonzero[block] = self._find(block)
            filled = {
                carry: self[carry] | after if guess < _MOST_GUESSES else np.asarray(True)
                for carry in self._carried
                if ((after := self[carry.detail[0].following[carry]]) & ~self[carry]).any()
            }
            if not filled:
                break
            self._carried |= filled

    def __getitem__(self, entry: Entry) -> np.ndarray:
        """The flags of an entry, in a shape that broadcasts to its own."""
        return self._nonzero[entry] if entry.shape else np.asarray(entry.value != 0)

    def whole(self, entry: Entry, shape: tuple[int, ...]) -> np.ndarray:
        return np.broadcast_to(self[entry], shape)

    def factors(self, product: Entry) -> tuple[np.ndarray, np.ndarray]:
        """The flags of a product's factors, as two matrices that serve for the whole batch."""
        sizes: Product = product.detail
        shapes = (sizes.rows, sizes.inner), (sizes.inner, sizes.columns)
        a, b = (
            self.whole(factor, factor.shape or shape).reshape(-1, *shape).any(0)
            for factor, shape in zip(product.operands, shapes, strict=True)
        )
        return a, b

    def _find(self, block: Entry) -> np.ndarray:
        op, operands, dense = block.op, block.operands, np.asarray(True)
        if op == "table":
            return block.detail.array != 0
        if op == "carry":
            return self._carried[block] | self[block.detail[0].start[block]]
        if op in ("recall", "last"):
            return self[block.detail[1]]
        if op == "mul":
            return self[operands[0]] & self[operands[1]]
        if op in ("add", "sub"):
            return self[operands[0]] | self[operands[1]]
        if op == "select":
            known, cases = constant_values(operands[0]), (self[operands[1]], self[operands[2]])
            return cases[0] | cases[1] if known is None else np.where(known, *cases)
        if op == "div":
            return self[operands[0]] if operands[1].value else dense
        if op == "join":
            flags = np.empty(block.shape, bool)
            for part, window in zip(operands, block.detail, strict=True):
                flags[window.indices()] = self[part]
            return flags
        if op == "product":
            a, b = self.factors(block)
            if a.all() and b.all():
                return dense
            return (a.astype(np.float32) @ b.astype(np.float32) > 0)[0 if len(a) == 1 else ...]
        if op == "eliminate":
            return _of_elimination(
                self.whole(operands[0], (*block.shape[:-2], *block.shape[-1:] * 2))
            )
        if not operands or self[operands[0]].all():
            return dense
        return self._of_first_operand(block, self.whole(operands[0], operands[0].shape))

    def _of_first_operand(self, block: Entry, flags: np.ndarray) -> np.ndarray:
        starts = tuple(start.value for start in block.operands[1:])
        if block.op == "view" and None not in starts:
            return flags[Window(block.shape, starts, block.detail).indices()]
        if block.op == "spread":
            return flags.reshape([n if i in block.detail else 1 for i, n in enumerate(block.shape)])
        if block.op == "mirror":
            return np.tril(flags) | np.tril(flags).swapaxes(-1, -2)
        if block.op == "flat":
            return flags.ravel()
        return flags if block.op in _KEEPING_ZEROS else np.asarray(True)


def _of_elimination(nonzero: np.ndarray) -> np.ndarray:
    """A whitener is lower triangular, and links no rows that no chain of entries links."""
    size = nonzero.shape[-1]
    linked = nonzero.reshape(-1, size, size).any(0) | np.eye(size, dtype=bool)
    while (
        not linked.all() and (wider := linked.astype(np.float32) @ linked > 0).sum() > linked.sum()
    ):
        linked = wider
    return np.concatenate([np.tril(linked), np.ones((1, size), bool)])
