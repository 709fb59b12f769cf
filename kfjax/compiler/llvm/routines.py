"""The two exact reductions that need a loop, in LLVM's text, since a GPU has no C library."""

import functools

# The divisor is doubled up to the dividend, and halved again. No difference on the way rounds.
_REMAINDER = """
define internal REAL @remainder_REAL(REAL %a, REAL %b) #0 {
entry:
  %a.negative = fcmp olt REAL %a, 0.0
  %b.negative = fcmp olt REAL %b, 0.0
  %minus.a = fneg REAL %a
  %minus.b = fneg REAL %b
  %dividend = select i1 %a.negative, REAL %minus.a, REAL %a
  %divisor = select i1 %b.negative, REAL %minus.b, REAL %b
  %finite = fcmp olt REAL %dividend, 0x7FF0000000000000
  %nonzero = fcmp ogt REAL %divisor, 0.0
  %defined = and i1 %finite, %nonzero
  br i1 %defined, label %double, label %undefined
undefined:
  ret REAL 0x7FF8000000000000
double:
  %multiple = phi REAL [%divisor, %entry], [%twice, %double]
  %twice = fadd REAL %multiple, %multiple
  %fits = fcmp ole REAL %twice, %dividend
  br i1 %fits, label %double, label %halve
halve:
  %part = phi REAL [%multiple, %double], [%half, %halve]
  %rest = phi REAL [%dividend, %double], [%left, %halve]
  %enough = fcmp oge REAL %rest, %part
  %less = fsub REAL %rest, %part
  %left = select i1 %enough, REAL %less, REAL %rest
  %half = fmul REAL %part, 0.5
  %more = fcmp ogt REAL %part, %divisor
  br i1 %more, label %halve, label %done
done:
  %minus.left = fneg REAL %left
  %signed = select i1 %a.negative, REAL %minus.left, REAL %left
  ret REAL %signed
}"""

# Payne and Hanek's reduction: x / 2π without its whole turns, in 192 bits. With x = M · 256^q for a
# whole M, only the 24 bytes of 1 / 2π from the q-th on have a part in that.
# It is written into both functions, since LLVM 15 crashes on a GPU's call that returns 192 bits.
_PART_OF_A_TURN = """
entry:
  %bits = bitcast double %x to i64
  %top = lshr i64 %bits, 52
  %biased = and i64 %top, 2047
  %small = icmp ult i64 %biased, 1011
  %raised = select i1 %small, i64 1011, i64 %biased
  %exponent = sub i64 %raised, 1011
  %first = lshr i64 %exponent, 3
  %odd = and i64 %exponent, 7
  %fraction = and i64 %bits, 4503599627370495
  %mantissa = or i64 %fraction, 4503599627370496
  %shifted = shl i64 %mantissa, %odd
  %whole = zext i64 %shifted to i192
  %end = add i64 %first, 24
  br label %gather
gather:
  %i = phi i64 [%first, %entry], [%next, %gather]
  %so.far = phi i192 [0, %entry], [%window, %gather]
  %place = getelementptr [160 x i8], [160 x i8]* @inverse_of_a_turn, i64 0, i64 %i
  %byte = load i8, i8* %place
  %wide = zext i8 %byte to i192
  %moved = shl i192 %so.far, 8
  %window = or i192 %moved, %wide
  %next = add i64 %i, 1
  %more = icmp ult i64 %next, %end
  br i1 %more, label %gather, label %done
done:
  %product = mul i192 %whole, %window
  %opposite = sub i192 0, %product
  %negative = icmp slt i64 %bits, 0
  %part = select i1 %negative, i192 %opposite, i192 %product"""

_TURNS = """
@inverse_of_a_turn = internal constant [160 x i8] c"BYTES"

define internal double @quadrant_double(double %x) #0 {
PART
  %leading = lshr i192 %part, 189
  %eighths = trunc i192 %leading to i32
  %centred = add i32 %eighths, 1
  %quarters = lshr i32 %centred, 1
  %nearest = sitofp i32 %quarters to double
  ret double %nearest
}

define internal double @angle_in_quadrant_double(double %x) #0 {
PART
  %upper = lshr i192 %part, 126
  %lower = lshr i192 %part, 62
  %high.word = trunc i192 %upper to i64
  %low.word = trunc i192 %lower to i64
  %high = sitofp i64 %high.word to double
  %low = uitofp i64 %low.word to double
  %scaled = fmul double %low, 0x3BF0000000000000 ; 2^-64
  %sum = fadd double %high, %scaled
  %angle = fmul double %sum, 0x3BF921FB54442D18 ; 2^-64 of a quarter turn
  ret double %angle
}"""


@functools.cache
def _inverse_of_a_turn() -> bytes:
    """8 zeros, and then the first 152 bytes of 1 / 2π, by Machin's formula."""
    one = 1 << 1400

    def arccotangent(n: int) -> int:
        return sum((-1) ** k * (one // (n ** (2 * k + 1) * (2 * k + 1))) for k in range(310))

    return ((one << 8 * 152) // (32 * arccotangent(5) - 8 * arccotangent(239))).to_bytes(160)


def definitions(name: str, real: str) -> dict[str, str]:
    """The text that defines the function `name`_`real`, under a key of its own."""
    if name == "remainder":
        return {f"{name}_{real}": _REMAINDER.replace("REAL", real)}
    escaped = "".join(f"\\{byte:02X}" for byte in _inverse_of_a_turn())
    return {"turns": _TURNS.replace("PART", _PART_OF_A_TURN).replace("BYTES", escaped)}
