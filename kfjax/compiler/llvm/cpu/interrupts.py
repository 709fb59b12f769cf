"""Ctrl-C, for a kernel inside a loop that may never end.

Python acts on a signal only between its own instructions, and so not while it waits for a kernel.
A loop that has gone on for long therefore puts a counter in front of the process's handler of
SIGINT, and leaves its kernel when the count changes. The process's handler still gets every signal.
"""

import functools

from kfjax.compiler.llvm import machine
from kfjax.compiler.llvm.code import Code, Scope, label

MESSAGE = "Ctrl-C stopped a loop in a kernel"
DECLARATIONS = "declare i64 @kfjax_interrupts()\ndeclare i64 @kfjax_watch_interrupts()"
_STEPS_BETWEEN_LOOKS = 2**14

# SIGINT is 2, and a `struct sigaction` starts with its handler, where 0 and 1 stand for none. Only
# the first handler that is found is ever wrapped, since a later one may itself call the counter.
_COUNTER = """
@count = internal global i64 0
@wrapped = internal global i64 0
declare i32 @kfjax.sigaction(i32, i64*, i64*)

define internal void @on_signal(i32 %signal, i64 %details, i64 %context) {
  %before = atomicrmw add i64* @count, i64 1 seq_cst
  %address = load atomic i64, i64* @wrapped seq_cst, align 8
  %handler = inttoptr i64 %address to void (i32, i64, i64)*
  call void %handler(i32 %signal, i64 %details, i64 %context)
  ret void
}

define i64 @kfjax_interrupts() {
  %count = load atomic i64, i64* @count seq_cst, align 8
  ret i64 %count
}

define i64 @kfjax_watch_interrupts() {
  %action = alloca i64, i64 32
  store i64 0, i64* %action
  %read = call i32 @kfjax.sigaction(i32 2, i64* null, i64* %action)
  %handler = load i64, i64* %action
  %handled = icmp ugt i64 %handler, 1
  br i1 %handled, label %compare, label %done
compare:
  %swap = cmpxchg i64* @wrapped, i64 0, i64 %handler seq_cst seq_cst
  %first = load atomic i64, i64* @wrapped seq_cst, align 8
  %same = icmp eq i64 %first, %handler
  br i1 %same, label %wrap, label %done
wrap:
  store i64 ptrtoint (void (i32, i64, i64)* @on_signal to i64), i64* %action
  %written = call i32 @kfjax.sigaction(i32 2, i64* %action, i64* null)
  br label %done
done:
  %count = call i64 @kfjax_interrupts()
  ret i64 %count
}
"""


@functools.cache
def load_counter() -> None:
    """Load the functions in `DECLARATIONS`, ahead of the first kernel that calls them."""
    machine.load(_COUNTER, ["kfjax_interrupts"], effort=0)


def leave_if_interrupted(code: Code, loop: Scope, steps_done: str) -> None:
    """Add the lines to a loop by which its function returns true after a Ctrl-C."""
    at_first = code.value(None, "call i64 @kfjax_interrupts()")
    phase, due, now, changed, look, leave, go_on = (code.name() for _ in range(7))
    code.add(
        loop,
        f"{phase} = and i64 {steps_done}, {_STEPS_BETWEEN_LOOKS - 1}",
        f"{due} = icmp eq i64 {phase}, {_STEPS_BETWEEN_LOOKS - 1}",
        f"br i1 {due}, label {look}, label {go_on}, !prof !0",
        label(look),
        f"{now} = call i64 @kfjax_watch_interrupts()",
        f"{changed} = icmp ne i64 {now}, {at_first}",
        f"br i1 {changed}, label {leave}, label {go_on}",
        *(label(leave), "ret i1 true", label(go_on)),
    )
