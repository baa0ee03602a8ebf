"""Count the kernels, bytes and waits in the text of a program that XLA has optimised."""

import math
import re
from collections import Counter
from typing import NamedTuple

NO_KERNEL = {"after-all", "bitcast", "constant", "get-tuple-element", "opt-barrier", "parameter", "tuple"}


class Instruction(NamedTuple):
    size: int
    """The bytes of its result, less any that a TPU keeps on the chip."""
    operation: str
    operands: list[str]
    line: str

    def calls(self, role: str) -> str:
        return re.findall(rf"\b{role}=%([\w.-]+)", self.line)[0]


def _size(types: str) -> int:
    arrays = re.findall(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\](\{[^}]*\})?", types)
    return sum(
        -(-int(bits or 8) // 8) * math.prod(int(length) for length in shape.split(",") if length)
        for bits, shape, layout in arrays
        if "S(" not in layout
    )


class Module:
    """A simulation's program, which is a loop over batches.

    `once` counts a batch outside any open-ended loop, and `loops` one turn of each outermost such loop. A loop of
    known length counts that many times, and a conditional as its cheapest branch. A TPU's text gives no lengths.
    """

    def __init__(self, text: str) -> None:
        self.computations: dict[str, dict[str, Instruction]] = {}
        for block in re.finditer(r"^(ENTRY )?%(\S+) .*\{\n((?: .*\n)*)", text, re.MULTILINE):
            lines = re.findall(r"^ +(?:ROOT )?%(\S+) = (.*?) ([a-z][a-z-]*)\(([^)]*)(.*)", block[3], re.MULTILINE)
            self.computations["entry" if block[1] else block[2]] = {
                name: Instruction(_size(types), operation, re.findall(r"%([\w.-]+)", operands), operands + rest)
                for name, types, operation, operands, rest in lines
            }
        self.loops: list[Counter[str]] = []
        # The compiler may have moved loops that are the same for all batches in front of that one.
        batches = [step for step in self.computations["entry"].values() if step.operation == "while"][-1]
        self.once = self._count(batches.calls("body"), is_outermost=True)

    def _count(self, name: str, is_outermost: bool) -> Counter[str]:
        total: Counter[str] = Counter()
        for step in self.computations[name].values():
            turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', step.line)
            if step.operation == "while" and turns:
                turn = self._count(step.calls("body"), is_outermost)
                total.update({what: count * int(turns[1]) for what, count in turn.items()})
            elif step.operation == "while":
                turn = self._count(step.calls("body"), False) + self._count(step.calls("condition"), False)
                turn["waits"] += 1
                if is_outermost:
                    self.loops.append(turn)
                else:
                    total += turn
            elif step.operation == "conditional":
                named = re.findall(r"%([\w.-]+)", step.line.partition(")")[2])
                branches = [self._count(branch, False) for branch in named if branch in self.computations]
                total += min(branches, key=lambda branch: branch["bytes"]) + Counter(waits=1)
            elif step.operation == "call":
                total += self._count(step.calls("to_apply"), is_outermost)
            elif step.operation not in NO_KERNEL and not step.operation.endswith("-done"):
                total.update(kernels=1, bytes=step.size + self._read(step, self.computations[name]))
        return total

    def _read(self, step: Instruction, beside: dict[str, Instruction]) -> int:
        """A fusion that only takes slices of an operand reads no more than those."""
        sizes = [beside[operand].size for operand in step.operands]
        inside = self.computations[step.calls("calls")] if step.operation == "fusion" else {}
        for name, parameter in inside.items():
            readers = [reader for reader in inside.values() if name in reader.operands]
            if parameter.operation == "parameter" and all(reader.operation.endswith("slice") for reader in readers):
                position = int(parameter.line.partition(")")[0])
                sizes[position] = min(sizes[position], sum(reader.size for reader in readers))
        return sum(sizes)
