"""A kernel for a CPU: a function for what all runs share, and one for a range of runs."""

import dataclasses
import hashlib
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from kfjax.compiler import tuning
from kfjax.compiler.llvm import machine
from kfjax.compiler.llvm.code import METADATA, flattened
from kfjax.compiler.llvm.cpu import interrupts
from kfjax.compiler.llvm.cpu.buffers import Buffers
from kfjax.compiler.llvm.emitter import emit
from kfjax.compiler.llvm.instructions import Instructions
from kfjax.compiler.llvm.loops.layout import Vectors
from kfjax.compiler.llvm.program import Program
from kfjax.compiler.llvm.schedule import Schedule
from kfjax.compiler.xla.modes import without_collecting

# The table holds the addresses of the operands that are read, the results, and the shared memory.
ARGUMENTS = "i64* %table, i64 %steps, i64 %runs, i64 %start, i64 %stop, i8* %own"

_BLOCKS = """
br label %block
block:
%first = phi i64 [%start, %entry], [%next, %finished]
{}
br label %finished
finished:
%next = add i64 %first, {}
%more = icmp slt i64 %next, %stop
br i1 %more, label %block, label %done
done:"""

# XLA takes subnormal numbers for zero, and so must a kernel, on whichever thread it runs.
_X86 = (
    "declare void @llvm.x86.sse.stmxcsr(i8*)\ndeclare void @llvm.x86.sse.ldmxcsr(i8*)",
    """%word = alloca i32
%bytes = bitcast i32* %word to i8*
call void @llvm.x86.sse.stmxcsr(i8* %bytes)
%old = load i32, i32* %word
%new = or i32 %old, 32832
store i32 %new, i32* %word
call void @llvm.x86.sse.ldmxcsr(i8* %bytes)""",
    "store i32 %old, i32* %word\ncall void @llvm.x86.sse.ldmxcsr(i8* %bytes)",
)
_ARM = (
    "declare i64 @llvm.aarch64.get.fpcr()\ndeclare void @llvm.aarch64.set.fpcr(i64)",
    """%old = call i64 @llvm.aarch64.get.fpcr()
%new = or i64 %old, 16777216
call void @llvm.aarch64.set.fpcr(i64 %new)""",
    "call void @llvm.aarch64.set.fpcr(i64 %old)",
)
_SPARE = 256  # bytes for aligning the workspace, and for a vector that reads past the last row
_loaded: dict[str, list[int]] = {}
# The definition of a nest of loops: its signature, and in that its name, which is its text's hash.
_NEST = re.compile(r"^define internal ([^@\n]+@(loops\.\w+)\(.*\) #0) \{$(?s:.*?)^\}", re.MULTILINE)
_loaded_nests: set[str] = set()


def schedule_for(
    processor: machine.Machine,
    program: Program,
    per_run: Sequence[bool],
    results: Sequence[bool],
    effort: int = 1,
) -> Schedule:
    """A schedule with as many lanes as the processor has for the program's widest floats.

    With no `effort` it takes one run at a time, since LLVM's quick path is for single numbers.
    """
    buffers = [*program.operands, *(result.buffer for result in program.results)]
    size = max((each.dtype.itemsize for each in buffers if each.dtype.kind == "f"), default=8)
    width = processor.vector_bytes // size
    lanes = processor.vector_bytes // 4 if program.summed else width  # for a study's words of noise
    sums = processor.vector_registers - 2
    vectors = Vectors(width, (sums, sums * width // lanes))
    return Schedule(program, per_run, results, lanes if effort else 1, vectors)


def as_text(processor: machine.Machine, schedule: Schedule) -> tuple[str, list[tuple[int, int]]]:
    """A module with the functions `NAME.shared` and `NAME.runs`; and the memory that each needs.

    Each returns 1 if Ctrl-C stopped it, and otherwise 0.
    """
    instructions, lines = Instructions(), list[str]()
    memory = []
    declarations, flush, restore = _X86 if processor.triple.startswith("x86") else _ARM
    flush, restore = ("", "") if schedule.program.keeps_subnormals else (flush, restore)
    for name, stage in (("shared", schedule.shared), ("runs", schedule.runs)):
        buffers, (slope, rest) = Buffers(schedule, stage), stage.memory.size
        body = "\n".join(flattened(emit(schedule, stage, instructions, buffers)))
        body = _BLOCKS.format(body, schedule.lanes) if stage is schedule.runs else body
        lines.append(f"define internal i1 @{name}({ARGUMENTS}) #0 {{\nentry:")
        if workspace := buffers.workspace.sizes[None]:
            lines += buffers.workspace_lines()
        lines += body, "ret i1 false\n}"
        has_blocks = workspace or any(entry.shape for entry in stage.memory.places)
        memory.append((slope, rest + workspace + (_SPARE if has_blocks else 0)))
        lines += f"define i64 @NAME.{name}({ARGUMENTS}) #0 {{", flush
        lines += f"%stopped = call i1 @{name}({ARGUMENTS})", restore
        lines.append("%status = zext i1 %stopped to i64\nret i64 %status\n}")
    lines += declarations, interrupts.DECLARATIONS, *instructions.functions.values()
    lines.append('attributes #0 = { noinline nounwind "min-legal-vector-width"="512" }')
    return "\n".join([*lines, METADATA]), memory


class Division(NamedTuple):
    """How a call's runs are shared out, and the bytes that it needs."""

    task: int  # runs that a thread takes at a time
    threads: int
    shared: int
    own: int  # for each thread


@dataclasses.dataclass(frozen=True)
class Kernel:
    """Loaded code, and what a caller has to know of it. Sizes are ``a · steps + b``."""

    name: str
    shared: int
    runs: int
    operands: tuple[int, ...]  # those that it reads
    lanes: int
    memory: tuple[tuple[int, int], ...]
    operations: tuple[int, int]  # for a block of runs
    shared_operations: int  # in a step

    def threads_for_shared(self, steps: Sequence[int], threads: int) -> int:
        """The threads for the shared stages of calls of these lengths; the first is the longest."""
        return threads if self.shared_operations * sum(steps[1:]) >= tuning.WORTH_A_THREAD else 1

    def divide(self, steps: int, runs: int, threads: int) -> Division:
        """How to share out a call of this size. No number depends on it."""
        blocks, each = (
            math.ceil(runs / self.lanes),
            1 + self.operations[0] * steps + self.operations[1],
        )
        threads = max(1, min(threads, blocks, blocks * each // tuning.WORTH_A_THREAD))
        # Several tasks for each thread make up for one that starts late, if they are long enough.
        tasks = threads * min(4, max(1, blocks * each // (4 * threads * tuning.WORTH_A_THREAD)))
        task = max(1, min(math.ceil(blocks / tasks), tuning.LONGEST_TASK // each))
        sizes = (-(-(slope * steps + rest) // 64) * 64 for slope, rest in self.memory)
        return Division(task * self.lanes, threads, *sizes)


def _load(name: str, text: str, effort: int) -> list[int]:
    """A kernel's two functions. Kernels of one model have most nests of loops in common."""
    nests = set()  # that later kernels may call; none that was compiled without effort

    def shared(nest: re.Match) -> str:
        if nest[2] in _loaded_nests:
            return f"declare {nest[1]}"
        if not effort:
            return nest[0]
        nests.add(nest[2])
        return nest[0].replace("internal ", "", 1)

    text = _NEST.sub(shared, text.replace("@NAME.", f"@{name}."))
    addresses = machine.load(text, [f"{name}.shared", f"{name}.runs"], effort)
    _loaded_nests.update(nests)
    return addresses


@without_collecting()
def compile_kernel(
    program: Program, per_run: Sequence[bool], results: Sequence[bool], effort: int = 1
) -> Kernel:
    """A kernel for this processor, given which operands and results have an axis of runs.

    With no `effort`, LLVM takes a third of the time or less, and the kernel a few times as long.
    """
    schedule = schedule_for(processor := machine.host(), program, per_run, results, effort)
    text, memory = as_text(processor, schedule)
    name = "kfjax_" + hashlib.sha256(f"{processor}{effort}{text}".encode()).hexdigest()[:24]
    with machine.lock:
        if program.graph.may_be_endless:
            interrupts.load_counter()
        if name not in _loaded:
            _loaded[name] = _load(name, text, effort)
        addresses = _loaded[name]
    figures = (
        tuple(schedule.operands),
        schedule.lanes,
        tuple(memory),
        schedule.runs.operations(program),
    )
    return Kernel(
        name, addresses[0], addresses[1], *figures, schedule.shared.operations(program)[0]
    )
