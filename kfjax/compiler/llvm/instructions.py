"""LLVM's spelling of types, constants and operations, in the text that versions 15 on all read."""

import functools
import hashlib
import itertools
import struct
from collections.abc import Sequence

import numpy as np

from kfjax.compiler.entries.graph import BOOL, COMPARISONS, Entry, Unsupported
from kfjax.compiler.llvm import routines

_INTRINSICS = {"abs": "fabs", "ceil": "ceil", "floor": "floor", "rint": "rint", "sqrt": "sqrt"}
_ON_INTEGERS = {"shift_left": "shl", "shift_right_logical": "lshr"}
_ON_INTEGERS |= {"shift_right_arithmetic": "ashr", "and": "and", "or": "or", "xor": "xor"}
_ON_INTEGERS |= {"add": "add", "sub": "sub", "mul": "mul"}


def vector(element: str, lanes: int) -> str:
    """The type of so many lanes; of one, the element itself."""
    return element if lanes == 1 else f"<{lanes} x {element}>"


@functools.cache
def type_of(dtype: np.dtype, lanes: int = 1) -> str:
    """LLVM's type for an entry in a register."""
    floats = {4: "float", 8: "double"}
    bits = 1 if dtype == BOOL else 8 * dtype.itemsize
    return vector(floats[dtype.itemsize] if dtype.kind == "f" else f"i{bits}", lanes)


def stored_type(dtype: np.dtype, lanes: int = 1) -> str:
    """LLVM's type in memory, where a flag takes a byte."""
    return vector("i8", lanes) if dtype == BOOL else type_of(dtype, lanes)


def literal(value: np.generic, lanes: int) -> str:
    """A constant, in every lane."""
    if value.dtype.kind == "f":
        text = "0x" + struct.pack(">d", value).hex()
    else:
        text = str(int(value)) if value.dtype == BOOL else str(value.view(f"i{value.itemsize}"))
    return text if lanes == 1 else f"<{', '.join([f'{type_of(value.dtype)} {text}'] * lanes)}>"


def shuffle(kind: str, a: str, b: str, order: Sequence[int]) -> str:
    """These elements of two vectors of one `kind`."""
    places = ", ".join(f"i32 {i}" for i in order)
    return f"shufflevector {kind} {a}, {kind} {b}, <{len(order)} x i32> <{places}>"


def _suffix(dtype: np.dtype, lanes: int) -> str:
    return f"v{lanes}" * (lanes > 1) + f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"


class Instructions:
    """Spells operations, and gathers the functions that those call."""

    def __init__(self) -> None:
        self.functions: dict[str, str] = {}

    def _intrinsic(self, name: str, result: str, kind: str, argument: str) -> str:
        self.functions[name] = f"declare {result} @llvm.{name}({kind})"
        return f"call {result} @llvm.{name}({kind} {argument})"

    def constants(self, array: np.ndarray) -> str:
        """What gives a pointer to a copy of `array`."""
        content, kind = array.tobytes(), f"[{array.nbytes} x i8]"
        name, escaped = f"@table.{hashlib.sha256(content).hexdigest()[:16]}", content.hex("\\")
        self.functions[name] = f'{name} = internal constant {kind} c"\\{escaped}", align 64'
        return f"bitcast {kind}* {name} to {stored_type(array.dtype)}*"

    def multiply_add(self, dtype: np.dtype, lanes: int, a: str, b: str, c: str) -> str:
        """``a b + c``, rounded once on any processor that can."""
        kind, name = type_of(dtype, lanes), f"llvm.fmuladd.{_suffix(dtype, lanes)}"
        self.functions[name] = f"declare {kind} @{name}({kind}, {kind}, {kind})"
        return f"call {kind} @{name}({kind} {a}, {kind} {b}, {kind} {c})"

    def routine(self, name: str, dtype: np.dtype, lanes: int, arguments: Sequence[str]) -> str:
        """One of `routines`, called for one lane after another."""
        one, kind, count = type_of(dtype), type_of(dtype, lanes), len(arguments)
        callee = symbol = f"{name}_{one}"
        self.functions |= routines.definitions(name, one)
        if lanes > 1:
            callee, lines = f"{symbol}_{lanes}", []
            for i, j in itertools.product(range(lanes), range(count)):
                lines.append(f"%x{i}.{j} = extractelement {kind} %a{j}, i32 {i}")
            for i in range(lanes):
                given = ", ".join(f"{one} %x{i}.{j}" for j in range(count))
                lines.append(f"%y{i} = call {one} @{symbol}({given})")
                earlier = f"%r{i - 1}" if i else "undef"
                lines.append(f"%r{i} = insertelement {kind} {earlier}, {one} %y{i}, i32 {i}")
            head = f"{kind} @{callee}({', '.join(f'{kind} %a{j}' for j in range(count))})"
            lines = [f"define internal {head} #0 {{", *lines, f"ret {kind} %r{lanes - 1}", "}"]
            self.functions[callee] = "\n".join(lines)
        return f"call {kind} @{callee}({', '.join(f'{kind} {a}' for a in arguments)})"

    def _convert(self, source: np.dtype, target: np.dtype, lanes: int, x: str) -> str:
        old, new = type_of(source, lanes), type_of(target, lanes)
        sign = "s" if source.kind == "i" else "u"
        if target == BOOL:
            test = "fcmp une" if source.kind == "f" else "icmp ne"
            return f"{test} {old} {x}, zeroinitializer"
        if source.kind == "f" != target.kind:  # as XLA does: to the nearest bound, and NaN to 0
            name = f"fpto{'s' if target.kind == 'i' else 'u'}i.sat"
            types = f"{_suffix(target, lanes)}.{_suffix(source, lanes)}"
            return self._intrinsic(f"{name}.{types}", new, old, x)
        wider = source == BOOL or target.itemsize > source.itemsize
        if source.kind == "f":
            how = "fpext" if wider else "fptrunc"
        elif target.kind == "f":
            how = f"{sign}itofp"
        else:
            how = (
                ("sext" if sign == "s" else "zext")
                if wider
                else "bitcast"
                if old == new
                else "trunc"
            )
        return f"{how} {old} {x} to {new}"

    def operation(self, entry: Entry, lanes: int, a: Sequence[str]) -> str:
        """What computes `entry` from its operands `a`."""
        op, dtype = entry.op, entry.operands[-1].dtype
        kind, floating = type_of(dtype, lanes), dtype.kind == "f"
        sign = "s" if dtype.kind == "i" else "u"
        if floating and op in ("add", "sub", "mul", "div"):
            return f"f{op} {kind} {a[0]}, {a[1]}"
        if op == "select":
            return f"select {type_of(BOOL, lanes)} {a[0]}, {kind} {a[1]}, {kind} {a[2]}"
        if op in COMPARISONS:
            test = f"fcmp {'u' if op == 'ne' else 'o'}" if floating else "icmp "
            return f"{test}{sign * (not floating and op in ('lt', 'le'))}{op} {kind} {a[0]}, {a[1]}"
        if op in _ON_INTEGERS or op.startswith("integer_"):
            return f"{_ON_INTEGERS.get(op, sign + op[-3:])} {kind} {a[0]}, {a[1]}"
        if op == "neg":
            return f"fneg {kind} {a[0]}" if floating else f"sub {kind} zeroinitializer, {a[0]}"
        if op == "not":
            return f"xor {kind} {a[0]}, {literal(np.invert(dtype.type(0)), lanes)}"
        if op in _INTRINSICS:
            return self._intrinsic(f"{_INTRINSICS[op]}.{_suffix(dtype, lanes)}", kind, kind, a[0])
        if op == "convert":
            return self._convert(dtype, entry.dtype, lanes, a[0])
        if op in ("bitcast", "inside"):
            return f"bitcast {kind} {a[0]} to {type_of(entry.dtype, lanes)}"
        if op == "routine":
            return self.routine(entry.detail, dtype, lanes, a)
        raise Unsupported(f"it uses {op} on {dtype}")
