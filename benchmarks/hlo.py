"""Reads arithmetic, kernels and convolutions' windows from a compiled GPU program's text."""

import collections
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

Shape = tuple[int, ...]

_COMPUTATION = re.compile(r"^(ENTRY )?%?([\w.\-]+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_INSTRUCTION = re.compile(r"%?([\w.\-]+) = (\(.*?\)|\S+) ([\w\-]+)\((.*?)\)(, .*)?$", re.MULTILINE)
_LAUNCHING = ("fusion", "custom-call", "copy", "sort")


class Instruction(NamedTuple):
    """One operation, with the shapes of its first result and of its operands."""

    opcode: str
    shape: Shape
    operands: list[Shape]
    attributes: str

    def find(self, pattern: str) -> str:
        match = re.search(pattern, self.attributes)
        return match[1] if match else ""

    @property
    def window(self) -> Shape:
        """A convolution's taps along each axis. It is empty for any other operation."""
        is_convolution = self.opcode == "convolution" or "__cudnn$conv" in self.attributes
        return _numbers(self.find(r"window=\{size=([\dx]+)")) if is_convolution else ()

    @property
    def flops(self) -> int:
        """The arithmetic of a matrix product or a convolution, and 0 for the rest."""
        if self.opcode == "dot" or "__cublas$" in self.attributes:
            axes = _numbers(self.find(r"lhs_contracting_dim\w+\W+?[\[{](.*?)[\]}]"))
            return 2 * math.prod(self.shape) * math.prod(self.operands[0][a] for a in axes)
        if not self.window:
            return 0
        # A gradient costs what its forward convolution does.
        output, kernel = {
            "BackwardInput": self.operands[:2],
            "BackwardFilter": (self.operands[1], self.shape),
        }.get(self.find(r"__cudnn\$conv(\w+)"), (self.shape, self.operands[1]))
        features = output[self.find(r"dim_labels=\w+->(\w+)").index("f")]
        return 2 * math.prod(output) * math.prod(kernel) // features


class Program:
    """An optimised HLO module."""

    def __init__(self, text: str) -> None:
        self._computations: dict[str, list[Instruction]] = {}
        for is_entry, name, body in _COMPUTATION.findall(text):
            shapes: dict[str, Shape] = collections.defaultdict(tuple)
            found = self._computations["" if is_entry else name] = []
            for result, kind, opcode, operands, attributes in _INSTRUCTION.findall(body):
                shapes[result] = _numbers(kind.partition("[")[2].partition("]")[0])
                names = re.findall(r"([\w.\-]+)(?:, |$)", operands)
                found.append(
                    Instruction(opcode, shapes[result], [shapes[n] for n in names], attributes)
                )

    def flops(self) -> int:
        return sum(times * one.flops for one, times in self._run("", into_fusions=True))

    def kernels(self, computation: str = "") -> int:
        return sum(times for one, times in self._run(computation) if one.opcode in _LAUNCHING)

    def windows_beyond(self, kernels: Sequence[Shape]) -> list[Shape]:
        """The convolutions' windows that fit in none of these kernels, in any order of axes."""
        windows = (one.window for one, _ in self._run("", into_fusions=True) if one.window)
        return [window for window in windows if not any(_fits(window, k) for k in kernels)]

    def loops(self) -> list[tuple[int, int]]:
        """Each loop's turns, and the kernels in one turn."""
        loops = (one for one, _ in self._run("") if one.opcode == "while")
        return [(_turns(loop), self.kernels(loop.find(r"body=%?([\w.\-]+)"))) for loop in loops]

    def _run(self, name: str, into_fusions: bool = False) -> Iterator[tuple[Instruction, int]]:
        """Every instruction that a computation runs, and how many times."""
        for one in self._computations[name]:
            yield one, 1
            if one.opcode in ("while", "call") or (into_fusions and one.opcode == "fusion"):
                inner = self._run(one.find(r"(?:body|calls|to_apply)=%?([\w.\-]+)"), into_fusions)
                yield from ((nested, times * _turns(one)) for nested, times in inner)


def _fits(window: Shape, kernel: Shape) -> bool:
    longest_first = (sorted(shape, reverse=True) for shape in (window, kernel))
    return all(size <= taps for size, taps in itertools.zip_longest(*longest_first, fillvalue=1))


def _turns(instruction: Instruction) -> int:
    return int(instruction.find(r'known_trip_count":\{"n":"(\d+)') or 1)


def _numbers(text: str) -> Shape:
    return tuple(map(int, re.findall(r"\d+", text)))
