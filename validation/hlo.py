"""Count what a compiled program does, from the text of XLA's final HLO.

A kernel is a fusion, a call to a library or a collective. Its traffic is all that it reads and writes, as if the card
had no cache. The host is waited for at each conditional, and at each turn of a loop whose length is not known.
"""

import math
import re
from collections import Counter
from dataclasses import dataclass, field

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "partition-id", "replica-id", "opt-barrier"}
_COLLECTIVES = ("all-reduce", "all-gather", "all-to-all", "collective-permute", "reduce-scatter")
_SLICES = {"slice", "dynamic-slice", "gather"}
_INSTRUCTION = re.compile(r"\s*(?:ROOT )?%(?P<name>\S+) = (?P<shape>.*?) (?P<opcode>[a-z][\w-]*)\((?P<rest>.*)")


@dataclass(frozen=True)
class Instruction:
    name: str
    shape: str
    opcode: str
    operands: list[str]
    attributes: str

    @property
    def bytes(self):
        """Of its result. A library's call also returns a workspace of bytes, which it need not touch."""
        arrays = re.findall(r"([a-z]+)(\d*)\[([\d,]*)\]", self.shape)
        return sum(
            int(bits or 8) // 8 * math.prod(int(size) for size in axes.split(",") if size)
            for kind, bits, axes in arrays
            if (self.opcode, kind + bits) != ("custom-call", "s8")
        )

    def calls(self, role):
        """The names of the computations that it uses in that role, such as "body"."""
        listed = re.search(rf"\b{role}=(\{{[^}}]*\}}|%[\w.-]+)", self.attributes)
        return re.findall(r"%([\w.-]+)", listed[1]) if listed else []

    @property
    def turns(self):
        known = re.search(r'known_trip_count":\{"n":"(\d+)', self.attributes)
        return int(known[1]) if known else None


@dataclass
class Cost:
    traffic: int = 0
    kernels: int = 0
    waits: int = 0
    collectives: Counter = field(default_factory=Counter)  # How many of each kind
    sent: int = 0  # The bytes of their results
    loops: list[str] = field(default_factory=list)  # The bodies of the loops of unknown length, which are not counted

    def add(self, other, times=1):
        for name in ("traffic", "kernels", "waits", "sent"):
            setattr(self, name, getattr(self, name) + times * getattr(other, name))
        self.collectives.update({kind: times * count for kind, count in other.collectives.items()})
        self.loops += other.loops


class Module:
    def __init__(self, text):
        self.computations = {}
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%(\S+) .*\{$", line):
                instructions = self.computations[header[2]] = {}
                self.entry = header[2] if header[1] else getattr(self, "entry", None)
            elif found := _INSTRUCTION.match(line):
                operands, _, attributes = found["rest"].partition(")")
                parts = found["shape"], found["opcode"], re.findall(r"%([\w.-]+)", operands), attributes
                instructions[found["name"]] = Instruction(found["name"], *parts)

    def cost(self, computation):
        """Of running it once. A conditional counts as its cheapest branch."""
        total, instructions = Cost(), self.computations[computation]
        for each in instructions.values():
            if each.opcode == "while":
                [body] = each.calls("body")
                total.add(*((self.cost(body), each.turns) if each.turns else (Cost(waits=1, loops=[body]),)))
            elif each.opcode == "conditional":
                total.add(min(map(self.cost, each.calls("branch_computations")), key=lambda cost: cost.traffic))
                total.waits += 1
            elif each.opcode == "call":
                total.add(self.cost(*each.calls("to_apply")))
            elif each.opcode not in _FREE and not each.opcode.endswith("-done"):
                total.add(self._kernel(each, instructions))
        return total

    def _kernel(self, kernel, neighbours):
        if kernel.opcode == "fusion":
            return Cost(self._fused_traffic(kernel), 1)
        read, kind = sum(neighbours[name].bytes for name in kernel.operands), kernel.opcode.removesuffix("-start")
        if kind not in _COLLECTIVES:
            return Cost(read + kernel.bytes, 1)
        # The start of a gather returns its operand too.
        sent = kernel.bytes - read * (kernel.opcode == "all-gather-start")
        return Cost(read + sent, 1, collectives=Counter([kind]), sent=sent)

    def _fused_traffic(self, fusion):
        """Of an operand that it only slices, or updates in place, it touches no more than those parts."""
        inside = self.computations[fusion.calls("calls")[0]]
        read, written = 0, fusion.bytes
        for operand in (each for each in inside.values() if each.opcode == "parameter"):
            users = [each for each in inside.values() if operand.name in each.operands]
            opcodes = {each.opcode if each.operands[0] == operand.name else "other" for each in users}
            if opcodes == {"dynamic-update-slice"}:
                written -= operand.bytes - inside[users[0].operands[1]].bytes
            else:
                read += min(operand.bytes, sum(each.bytes for each in users)) if opcodes <= _SLICES else operand.bytes
        return read + max(written, 0)
