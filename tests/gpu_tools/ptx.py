"""Decode the PTX of one kernel into the table of instructions that scheduler.c runs."""

import re
import struct
from pathlib import Path

from .build import load_handlers
from .errors import UnknownPtx
from .instructions import Kind, translate

SPECIAL_REGISTERS = [
    "%ctaid.x",
    "%ctaid.y",
    "%ctaid.z",
    "%tid.x",
    "%laneid",
    "%warpid",
    "%lanemask_lt",
]
SIZE_REGISTERS = ["%nctaid.x", "%nctaid.y", "%nctaid.z", "%ntid.x"]
NAMED_CONSTANTS = {"global_smem": 0, "%tid.y": 0, "%tid.z": 0, "%ntid.y": 1, "%ntid.z": 1}
MAX_OPERANDS = 12
ROW = struct.Struct(f"P5iI4iq{MAX_OPERANDS}i")  # An Instruction of machine.h.

STATEMENT = re.compile(
    r"""[\s{};]*(?:
        \.loc\s+(?P<file>\d+)\s+(?P<line>\d+).*
        | (?P<label>[$\w]+):(?!:)
        | \.[^;]*;
        | (?:@(?P<negated>!?)(?P<guard>\S+)\s+)? (?P<opcode>[a-z][\w.:]*) (?P<operands>[^;]*);
    )""",
    re.VERBOSE,
)
OPERAND = re.compile(r"\{[^}]*\}|\[[^\]]*\]|[^,\s]+")
WORD = re.compile(r"[^\s,{}|]+")
NUMBER = re.compile(r"(?<![\w%$.])-?\d\w*")


def parse_number(word):
    """The bits of a literal. Those of real numbers are written out after 0f or 0d."""
    if word[:2].lower() in ("0f", "0d"):
        return int(word[2:], 16)
    return int(word.rstrip("U"), 0) % 2**64


class Code:
    """A decoded kernel.

    Every operand is a register. The special ones come first, then the sizes of the launch, the
    parameters and the constants, and last those that the kernel declares.
    """

    def __init__(self, text):
        self.files = dict(re.findall(r'\.file\s+(\d+)\s+"([^"]+)"', text))
        entry = re.split(r"\.file|\.section", text[text.index(".entry") :])[0]
        head, _, body = re.sub(r"//.*", "", entry).partition("{")
        statements = [found.groupdict() for found in STATEMENT.finditer(body)]
        self.parameters = re.findall(r"\w+_param_\d+", head)
        numbers = NUMBER.findall(" ".join(one["operands"] or "" for one in statements))
        self.constants = NAMED_CONSTANTS | {word: parse_number(word) for word in numbers}
        names = [*SPECIAL_REGISTERS, *SIZE_REGISTERS, *self.parameters, *self.constants]
        self.registers = {name: number for number, name in enumerate(names)}
        declarations = " ".join(re.findall(r"\.reg\s*\.\w+\s+([^;]+);", body))
        self.declared = {"_", *re.findall(r"[%\w]+", re.sub(r"<\d+>", "", declarations))}
        self.places = [None]
        self.table = self.assemble(statements)

    def find_register(self, word):
        if word not in self.registers:
            if word not in self.declared and word.rstrip("0123456789") not in self.declared:
                raise UnknownPtx(f"the emulator does not know the PTX operand {word}")
            self.registers[word] = len(self.registers)
        return self.registers[word]

    def describe_place(self, place):
        """The file and line of an instruction's source."""
        if self.places[place] is None:
            return "an unknown line"
        file, line = self.places[place]
        return f"{Path(self.files[file]).name}:{line}"

    def decode(self, opcode, text):
        """The meaning, the operands' registers, the register of the address and its offset."""
        if opcode.startswith("bra"):
            return translate(opcode, 0, 0), [], 0, text.strip()
        words = []
        results = address = offset = 0
        for number, operand in enumerate(OPERAND.findall(text)):
            if operand[0] == "[":
                base, _, shift = operand[1:-1].partition("+")
                words.append(base.strip())
                address = self.find_register(words[-1])
                offset = int(shift or "0", 0)
            else:
                words += WORD.findall(operand)
                results = len(words) if number == 0 else results
        meaning = translate(opcode, results, len(words))
        return meaning, [self.find_register(word) for word in words], address, offset

    def assemble(self, statements):
        labels, decoded = {}, []
        for one in statements:
            if one["label"]:
                labels[one["label"]] = len(decoded)
            elif one["file"]:
                self.places.append((one["file"], one["line"]))
            elif one["opcode"]:
                guard = self.find_register(one["guard"]) if one["guard"] else -1
                context = guard, bool(one["negated"]), len(self.places) - 1
                decoded.append((*self.decode(one["opcode"], one["operands"]), *context))
        handlers = load_handlers({meaning.body for meaning, *_ in decoded})
        rows = []
        for meaning, operands, address, offset, guard, negated, place in decoded:
            target = labels[offset] if meaning.kind == Kind.BRANCH else offset
            padding = [0] * (MAX_OPERANDS - len(operands))
            fields = *meaning[1:], guard, negated, address, place, target, *operands, *padding
            rows.append(ROW.pack(handlers[meaning.body], *fields))
        return b"".join(rows)
