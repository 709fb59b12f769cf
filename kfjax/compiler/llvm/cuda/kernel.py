"""A GPU's kernels: one warp for what all runs share, and then a warp for every 32 runs."""

import dataclasses
import functools
import hashlib
from collections.abc import Iterable, Sequence

from kfjax.compiler import tuning
from kfjax.compiler.entries.graph import Unsupported
from kfjax.compiler.llvm import machine
from kfjax.compiler.llvm.code import METADATA, flattened
from kfjax.compiler.llvm.cuda.buffers import Argument, WarpBuffers
from kfjax.compiler.llvm.cuda.registers import Slots, fit_registers
from kfjax.compiler.llvm.cuda.tiles import SYNCHRONIZE, WARP
from kfjax.compiler.llvm.emitter import emit
from kfjax.compiler.llvm.instructions import Instructions, stored_type
from kfjax.compiler.llvm.program import Program
from kfjax.compiler.llvm.schedule import Schedule, Stage
from kfjax.compiler.xla.modes import without_collecting

# The driver compiles PTX for this GPU, a T4, for any later one too.
OLDEST = machine.Machine("nvptx64-nvidia-cuda", "sm_75", "")
_assemble = functools.lru_cache(64)(OLDEST.assemble)  # other numbers of runs give the same text
_SHARED_MEMORY = 48 * 1024  # bytes that a block may have on any of them
_MOST_ARGUMENTS = 500

# A block takes one warp's runs after another, if fewer are launched than there are.
_FUNCTION = """
@shared = internal addrspace(3) global [{size} x i8] undef, align 16

define ptx_kernel void @NAME({arguments}) #0 {{
entry:
%memory = addrspacecast [{size} x i8] addrspace(3)* @shared to [{size} x i8]*
%lasting = bitcast [{size} x i8]* %memory to i8*
%passing = getelementptr i8, i8* %lasting, i64 {lasting}
%lane = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
%number = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
%grid = call i32 @llvm.nvvm.read.ptx.sreg.nctaid.x()
%count = load i32, i32* %sizes
%thread = zext i32 %lane to i64
%launched = zext i32 %number to i64
%blocks = zext i32 %grid to i64
%runs = zext i32 %count to i64
%filled = add i64 %runs, 31
%padded = and i64 %filled, -32
{variables}
br label %warp
warp:
%block = phi i64 [%launched, %entry], [%next, %finished]
%first = mul i64 %block, 32
%left = sub i64 %runs, %first
%full = icmp sgt i64 %left, 32
%rows = select i1 %full, i64 32, i64 %left
%last = sub i64 %rows, 1
%last.row = trunc i64 %last to i32
%real = icmp sle i64 %thread, %last
%row = select i1 %real, i64 %thread, i64 %last
%run = add i64 %first, %row
{body}
br label %finished
finished:
%next = add i64 %block, %blocks
%beyond = mul i64 %next, 32
%more = icmp slt i64 %beyond, %runs
br i1 %more, label %warp, label %done
done:
ret void
}}

declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.nctaid.x()
declare void @llvm.nvvm.bar.warp.sync(i32)
declare i1 @llvm.nvvm.vote.any.sync(i32, i1)
{functions}
attributes #0 = {{ nounwind }}
{metadata}
"""


@dataclasses.dataclass(frozen=True)
class Kernel:
    """One launch. It takes the count of runs, then what it `reads`, then what it `writes`."""

    text: str
    reads: tuple[Argument, ...]
    writes: tuple[Argument, ...]
    once: bool  # for all runs
    shared_memory: int  # bytes for a block
    form: bytes  # the same for kernels that differ only in the lengths of their series

    @functools.cached_property
    def name(self) -> str:
        """The name of the kernel's function."""
        return "kfjax_" + hashlib.sha256(self.text.encode()).hexdigest()[:24]

    @functools.cached_property
    def ptx(self) -> str:
        """The text for the GPU's driver; `Unsupported` if LLVM cannot make it."""
        try:
            return _assemble(self.text.replace("@NAME", f"@{self.name}"))
        except Exception as error:
            raise Unsupported(
                f"llvmlite failed ({type(error).__name__}: {error!s:.200})"
            ) from error


def _place_slots(slots: Slots, first: int) -> tuple[list[str], int]:
    """Lines that define the slots' pointers, and where shared memory then ends.

    The busiest lie there, from the byte `first` on. Any others are in the thread's local memory.
    """
    lines, places, end = list[str](), dict[int, str](), first
    for slot, _ in slots.accesses.most_common():
        places[slot] = name = f"%slot.{slot}"
        word = "i32" if slots.words[slot] == 1 else "i64"
        if end + (size := 4 * WARP * slots.words[slot]) > _SHARED_MEMORY:
            lines.append(f"{name} = alloca {word}")
            continue
        lines += (
            f"{name}.bytes = getelementptr i8, i8* %lasting, i64 {end}",
            f"{name}.words = bitcast i8* {name}.bytes to {word}*",
            f"{name} = getelementptr {word}, {word}* {name}.words, i32 %lane",
        )
        end += size
    for name, (slot, kind) in slots.pointers.items():
        lines.append(f"{name} = bitcast i{32 * slots.words[slot]}* {places[slot]} to {kind}*")
    return lines, end


def _form(stage: Stage, arguments: Iterable[Argument]) -> bytes:
    """A digest of the operations and of the arrays' layouts, without constants or lengths."""
    entries = sorted((e for e in stage.computed if e.value is None), key=lambda e: e.number)
    places = {entry: i for i, entry in enumerate(entries)}
    operations = [(e.op, e.dtype.char, e.shape, *map(places.get, e.operands)) for e in entries]
    layouts = [(a.role, a.number, a.order, a.buffer._replace(length=None)) for a in arguments]
    return hashlib.sha256(repr((operations, layouts)).encode()).digest()


def _kernel(schedule: Schedule, stage: Stage, summed: Sequence[bool]) -> Kernel:
    instructions, buffers = Instructions(), WarpBuffers(schedule, stage, summed)
    emit(schedule, stage, instructions, buffers)
    buffers.add_workspace()
    lasting = buffers.used.pop(None, 0)
    tiles = lasting + max(buffers.used.values(), default=0)
    calls = any("define" in text for text in instructions.functions.values())
    for budget in tuning.REGISTERS_BESIDE_CALLS if calls else [tuning.THREAD_REGISTERS]:
        lines, slots = fit_registers(buffers.code, buffers.repeatable, budget)
        if tiles + 4 * WARP * sum(slots.words) <= _SHARED_MEMORY:
            break
    pointers, size = _place_slots(slots, tiles)
    once, arguments = stage is schedule.shared, buffers.arguments.values()
    if len(arguments) > _MOST_ARGUMENTS:
        raise Unsupported(f"it takes {len(arguments)} arrays")
    reads = tuple(a for a in arguments if a.role == "operand" or (a.role == "handed" and not once))
    writes = tuple(a for a in arguments if a not in reads)
    declared = (
        f"{stored_type(a.buffer.dtype)}* noalias {'readonly' * (a in reads)} {a.name}"
        for a in reads + writes
    )
    text = _FUNCTION.format(
        size=max(size, 1),
        arguments=", ".join(["i32* noalias readonly %sizes", *declared]),
        lasting=lasting,
        metadata=METADATA,
        variables="\n".join([*buffers.variables, *pointers]),
        # No thread begins on a loop's tiles while another still reads those that they replace.
        body="\n".join(flattened(lines, SYNCHRONIZE)),
        functions="\n".join(instructions.functions.values()),
    )
    return Kernel(text, reads, writes, once, size, _form(stage, arguments))


@without_collecting()
def kernels_for(
    program: Program, per_run: Sequence[bool], many: bool, summed: Sequence[bool]
) -> tuple[Kernel, ...]:
    """A program's kernels in their order. A result that is `summed` has a sum for each warp."""
    schedule = Schedule(program, per_run, [many] * len(program.results), 1)
    stages = (a for a in (schedule.shared, schedule.runs) if a.results or a.memory.rows)
    return tuple(kernel for a in stages if (kernel := _kernel(schedule, a, summed)).writes)
