"""Kernel launches and memory traffic, counted in the text of an optimised HLO module."""

import math
import re
from typing import NamedTuple

_FREE = set(
    "parameter constant tuple get-tuple-element bitcast after-all partition-id replica-id "  # noqa: SIM905
    "opt-barrier add-dependency".split()
)
_NO_KERNEL = ("AllocateBuffer", "AssumeGatherIndicesInBound", "ConcatBitcast", "Sharding")
_SLICES = ("slice", "dynamic-slice", "gather")
_INSTRUCTION = re.compile(r"\s+(ROOT )?%?([\w.-]+) = (.*?[)}\]]) ([a-z][\w-]*)\((.*?)\)(,.*)?$")


class Instruction(NamedTuple):
    name: str
    size: int  # bytes of its result
    opcode: str
    operands: list[str]
    text: str
    root: bool


def _bytes(shape):
    arrays = re.findall(r"(?:pred|[a-z]+(\d+)\w*)\[([\d,]*)\]", shape)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", dims))) for bits, dims in arrays
    )


def _parse(text):
    computations, entry, current = {}, None, None
    for line in text.splitlines():
        if header := re.match(r"(ENTRY )?%?([\w.-]+) \(.*\{$", line):
            current = computations[header[2]] = {}
            entry = header[2] if header[1] else entry
        elif current is not None and (found := _INSTRUCTION.match(line)):
            root, name, shape, opcode, inside, rest = found.groups()
            operands = re.findall(r"%([\w.-]+)", inside)
            current[name] = Instruction(
                name, _bytes(shape), opcode, operands, f"({inside}){rest}", bool(root)
            )
    return computations, entry


class Counter:
    """A loop's body counts once for each trip, a slice as its part, a start and its done as one."""

    def __init__(self, text):
        self.computations, self.entry = _parse(text)

    def _called(self, instruction, role):
        return self.computations[re.search(rf"{role}=%?([\w.-]+)", instruction.text)[1]]

    def _trips(self, loop):
        if known := re.search(r'known_trip_count":\{"n":"(\d+)"', loop.text):
            return int(known[1])
        bounds = [
            i.text for i in self._called(loop, "condition").values() if i.opcode == "constant"
        ]
        return max(int(n) for text in bounds for n in re.findall(r"^\((\d+)\)", text))

    def _read(self, body, source):
        """The bytes of `source` that a fusion's `body` reads."""
        total = 0
        for user in (i for i in body.values() if source.name in i.operands):
            if user.opcode == "bitcast":
                total += self._read(body, user)
            elif user.operands[0] != source.name or user.opcode != "dynamic-update-slice":
                total += user.size if user.opcode in _SLICES else source.size
        return min(total, source.size)

    def _written(self, body, result):
        if result.opcode in ("tuple", "bitcast"):
            return sum(self._written(body, body[name]) for name in result.operands)
        if result.opcode != "dynamic-update-slice":
            return result.size
        target, update = (body[name] for name in result.operands[:2])
        return update.size + (self._written(body, target) if target.opcode == result.opcode else 0)

    def _traffic(self, body, instruction):
        if instruction.opcode == "fusion":
            inner = self._called(instruction, "calls")
            read = sum(self._read(inner, i) for i in inner.values() if i.opcode == "parameter")
            return read + self._written(inner, next(i for i in inner.values() if i.root))
        if instruction.opcode in (*_SLICES, "dynamic-update-slice"):
            return 2 * self._written(body, instruction)
        read = sum(body[name].size for name in instruction.operands)
        return 2 * read if instruction.opcode.endswith("-start") else read + instruction.size

    def launches(self, body=None, times=1):
        """Each kernel's instruction, how often it is launched, and the bytes of each launch."""
        body = body or self.computations[self.entry]
        for i in body.values():
            if i.opcode == "while":
                yield from self.launches(self._called(i, "body"), times * self._trips(i))
            elif i.opcode == "call":
                yield from self.launches(self._called(i, "to_apply"), times)
            elif i.opcode == "conditional":
                names = re.findall(r"%([\w.-]+)", i.text.partition("computation")[2])
                branches = (list(self.launches(self.computations[name], times)) for name in names)
                yield from max(branches, key=lambda rows: sum(row[1] for row in rows))
            elif i.opcode not in _FREE and not i.opcode.endswith("-done"):
                # Scalar arithmetic outside a fusion runs on a TPU's scalar unit.
                scalar = i.size <= 4 and i.opcode not in ("fusion", "copy", "custom-call")
                if not scalar and not any(f'target="{name}' in i.text for name in _NO_KERNEL):
                    yield i, times, self._traffic(body, i)

    def totals(self):
        rows = list(self.launches())
        return sum(times for _, times, _ in rows), sum(times * size for _, times, size in rows)
