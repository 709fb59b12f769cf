"""What a device has to provide for a stage of a kernel to be emitted."""

from collections.abc import Iterable
from typing import Protocol

from kfjax.compiler.entries.graph import Entry, Shape
from kfjax.compiler.entries.recursion import Recursion
from kfjax.compiler.llvm.code import Code, Scope
from kfjax.compiler.llvm.loops.layout import Outside, Vectors
from kfjax.compiler.llvm.loops.workspace import Workspace
from kfjax.compiler.llvm.schedule import Memory


class Target(Protocol):
    """What differs between devices. Values are in their stored types."""

    code: Code
    vectors: Vectors
    workspace: Workspace

    def read(self, scope: Scope, operand: int, number: int, step: str) -> str:
        """Load an entry of an operand."""

    def write(self, scope: Scope, result: int, values: Iterable[str], step: str) -> None:
        """Store a result's entries."""

    def keep(self, scope: Scope, values: Iterable[str], step: str) -> None:
        """Store the numbers of the row that the stage's memory has for this `scope`."""

    def recall(self, scope: Scope, memory: Memory, entry: Entry, step: str) -> str:
        """What `memory` keeps of a number at a `step`."""

    def operand(self, scope: Scope, number: int, shape: Shape, step: str) -> Outside:
        """Where an operand has the block of a `step`."""

    def result(self, scope: Scope, number: int, shape: Shape, step: str) -> Outside:
        """Where a result takes the block of a `step`."""

    def locate(self, scope: Scope, memory: Memory, block: Entry, step: str) -> tuple[str, int]:
        """A pointer to what `memory` keeps of a block at a `step`, and its numbers' stride."""

    def in_any_run(self, scope: Scope, flag: str) -> str:
        """Whether the flag is set in any of the runs that go through a loop together."""

    def leave_if_interrupted(self, loop: Recursion, steps_done: str) -> None:
        """Give Ctrl-C a way out of a loop that may never end, if the device has one."""
