"""What each form of PTX instruction does, as the body of a C function that serves a whole warp.

In that C, ``r0``, ``r1`` and so on are the operands in PTX's order, and ``l`` is the lane.
"""

from enum import IntEnum
from functools import cache
from typing import NamedTuple

from .arithmetic import ROUNDINGS, Opcode, compute, count_bits, read
from .errors import UnknownPtx

Kind = IntEnum("Kind", "PLAIN BRANCH EXIT TRAP BARRIER LOAD STORE ATOMIC", start=0)
ALL_LANES = 2**32 - 1
SPACES = {"global", "shared"}
# One warp runs at a time, so the order and the caching of accesses mean nothing here.
HINTS = {"weak", "ca", "cg", "cs", "cv", "lu", "nc", "wb", "wt", "v2", "v4", "v8", "noftz"}
ORDERINGS = {"volatile", "relaxed", "acquire", "release", "acq_rel", "cta", "gpu", "sys"}


class Meaning(NamedTuple):
    """The body, and then the fields that an Instruction of machine.h has from its form."""

    body: str = ""
    kind: Kind = Kind.PLAIN
    collective: bool = False
    in_shared: bool = False
    bytes: int = 0
    item_bytes: int = 0
    addressing: int = ALL_LANES


def name_lanes(first, stop):
    return [f"r{number}[l]" for number in range(first, stop)]


def each_lane(*statements):
    return f"EACH_LANE({'; '.join(statements)})"


def move(opcode, results, sources):
    """A move may also split one register into several, or join several."""
    if len(results) == len(sources):
        return Meaning(each_lane(f"{results[0]} = {sources[0]}"))
    bits = count_bits(opcode.types[0]) // max(len(results), len(sources))
    if len(results) > 1:
        parts = (f"{part} = (u{bits})(whole >> {n * bits})" for n, part in enumerate(results))
        return Meaning(each_lane(f"u64 whole = {sources[0]}", *parts))
    parts = (f"(u64)(u{bits}){part} << {n * bits}" for n, part in enumerate(sources))
    return Meaning(each_lane(f"{results[0]} = {' | '.join(parts)}"))


def access(opcode, results, sources):
    """A load, a store or an atomic operation."""
    name, modifiers, (kind,) = opcode
    if "param" in modifiers and name == "ld":
        return move(opcode, results, sources)
    address, *values = sources
    in_shared = "shared" in modifiers
    known = SPACES | HINTS | ORDERINGS
    rest = [word for word in modifiers if word not in known and not word.startswith(("L1", "L2"))]
    if len(rest) != (name in ("atom", "red")):
        raise KeyError(rest)
    bits = count_bits(kind)
    item = f"{'s' if kind[0] == 's' else 'u'}{bits}"
    place = f"shared + (u32)({address} + offset)" if in_shared else f"{address} + offset"
    steps = [f"{item} *items = ({item} *)({place})"]
    if name == "ld":
        count = len(results)
        # A load that is volatile or has an ordering is meant to meet the atomics of others.
        role = Kind.ATOMIC if ORDERINGS & set(modifiers) else Kind.LOAD
        steps += [f"{result} = items[{n}]" for n, result in enumerate(results)]
    elif name == "st":
        count = len(values)
        role = Kind.STORE
        steps += [f"items[{n}] = {value}" for n, value in enumerate(values)]
    else:
        groups = [values] if rest == ["cas"] else [[value] for value in values]
        count = len(groups)
        role = Kind.ATOMIC
        for n, group in enumerate(groups):
            updated = compute(Opcode(rest[0], [], [kind]), [f"old{n}", *group])
            steps += [f"u64 old{n} = items[{n}]", f"items[{n}] = {updated}"]
        steps += [f"{result} = old{n}" for n, result in enumerate(results)]
    body = f"const s64 offset = self->offset; FOR_LANES_IN(lanes, l) {{ {'; '.join(steps)}; }}"
    return Meaning(body, role, False, in_shared, count * bits // 8, bits // 8)


def move_matrices(opcode, results, sources):
    """Eight lanes give the rows of each 8 x 8 matrix, and every lane holds two of its items."""
    if "m8n8" not in opcode.modifiers or opcode.types != ["b16"]:
        raise KeyError(opcode)
    address, *values = sources
    row, column = "l / 4", "2 * (l % 4) + half"
    if "trans" in opcode.modifiers:
        row, column = column, row
    steps = []
    for n, register in enumerate(results or values):
        item = f"((u16 *)(shared + (u32)(rows[{8 * n} + {row}] + self->offset)))[{column}]"
        held = f"((u16 *)&{register})[half]"
        steps.append(f"{held} = {item};" if results else f"{item} = {held};")
    body = (
        f"Register rows; {each_lane(f'rows[l] = {address}')}"
        f"FOR_LANES_IN(lanes, l) for (int half = 0; half < 2; half++) {{ {' '.join(steps)} }}"
    )
    role = Kind.LOAD if results else Kind.STORE
    return Meaning(body, role, True, True, 16, 2, 2 ** (8 * len(steps)) - 1)


def shuffle(opcode, results, sources):
    value, step, bounds, _ = sources
    mode = opcode.modifiers[1]
    partner = {
        "bfly": "l ^ step",
        "idx": "(l & segment) | (step & ~segment)",
        "up": "l - step",
        "down": "l + step",
    }[mode]
    steps = [
        f"s64 step = {step} & 31, segment = {bounds} >> 8 & 31, partner = {partner}",
        f"s64 edge = (l & segment) | ({bounds} & 31 & ~segment)",
        f"s64 inside = partner {'>=' if mode == 'up' else '<='} edge",
        f"{results[0]} = before[inside ? partner : l]",
        *(f"{flag} = inside" for flag in results[1:]),
    ]
    body = f"Register before; memcpy(before, &{value.replace('[l]', '[0]')}, sizeof before);"
    return Meaning(body + each_lane(*steps), collective=True)


def fold_lanes(result, value, mask, first, step):
    """Each lane gets a total over the lanes of its mask; ``first`` and ``step`` see ``item``."""
    body = f"""
        Register items; u32 members = 0; u64 total = 0;
        for (int l = 0; l < LANES; l++) items[l] = {value};
        FOR_LANES_IN(lanes, l) {{
          if (((u32){mask} & lanes) != members) {{
            members = {mask} & lanes;
            FOR_LANES_IN(members, member) {{
              u64 item = items[member];
              total = member == __builtin_ctz(members) ? {first} : {step};
            }}
          }}
          {result} = total;
        }}"""
    return Meaning(body, collective=True)


def reduce(opcode, results, sources):
    operation = Opcode(opcode.modifiers[1], opcode.modifiers[2:], opcode.types)
    return fold_lanes(*results, *sources, "item", compute(operation, ["total", "item"]))


def vote(opcode, results, sources):
    first, step = {
        "ballot": ("item << member", "total | item << member"),
        "any": ("item", "total | item"),
        "all": ("item", "total & item"),
    }[opcode.modifiers[1]]
    return fold_lanes(*results, read("pred", sources[0]), sources[1], first, step)


def elect(opcode, results, sources):
    leader = f"__builtin_ctz({sources[0]})"
    steps = f"{results[0]} = {leader}", f"{results[1]} = l == {leader}"
    return Meaning(each_lane(*steps), collective=True)


def synchronize(opcode, results, sources):
    if opcode.modifiers == ["warp", "sync"]:
        return Meaning(collective=True)
    if not set(opcode.modifiers) <= {"sync", "aligned", "cta"} or len(results + sources) > 1:
        raise KeyError(opcode)
    return Meaning(kind=Kind.BARRIER, collective=True)


def calculate(opcode, results, sources):
    (result,) = results
    body = each_lane(f"{result} = {compute(opcode, sources)}")
    for modifier in set(opcode.modifiers) & set(ROUNDINGS):
        if opcode.types[0].startswith("bf16"):
            raise KeyError(modifier)
        body = f"fesetround({ROUNDINGS[modifier]}); {body} fesetround(FE_TONEAREST);"
    return Meaning(body)


def convert_address(opcode, results, sources):
    if "global" not in opcode.modifiers:
        raise KeyError(opcode)
    return move(opcode, results, sources)


FIXED = {
    "bra": Meaning(kind=Kind.BRANCH),
    "ret": Meaning(kind=Kind.EXIT),
    "exit": Meaning(kind=Kind.EXIT),
    "trap": Meaning(kind=Kind.TRAP),
    "activemask": Meaning(each_lane("r0[l] = lanes")),
    **dict.fromkeys(("fence", "membar", "prefetch", "nanosleep"), Meaning()),
}
TRANSLATORS = {
    "mov": move,
    "cvta": convert_address,
    "shfl": shuffle,
    "redux": reduce,
    "vote": vote,
    "elect": elect,
    **dict.fromkeys(("ld", "st", "atom", "red"), access),
    **dict.fromkeys(("ldmatrix", "stmatrix"), move_matrices),
    **dict.fromkeys(("bar", "barrier"), synchronize),
}


@cache
def translate(text, result_count, operand_count):
    """The meaning of an opcode such as ``ld.global.v2.b32``, whose first operands are results."""
    opcode = Opcode.parse(text)
    results = name_lanes(0, result_count)
    sources = name_lanes(result_count, operand_count)
    translator = TRANSLATORS.get(opcode.name, calculate)
    try:
        meaning = FIXED.get(opcode.name) or translator(opcode, results, sources)
    except (LookupError, ValueError):
        message = f"the emulator does not know the PTX instruction {text}; see {__file__}"
        raise UnknownPtx(message) from None
    operands = "".join(f"u64 *r{n} = file[self->operands[{n}]]; " for n in range(operand_count))
    return meaning._replace(body=operands + meaning.body)
