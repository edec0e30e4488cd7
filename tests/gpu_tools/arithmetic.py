"""C expressions for the PTX instructions that compute one result within one lane.

Templates call the sources ``{a}`` to ``{d}``. A name, a modifier or a type that is not in the
tables raises ``KeyError``.
"""

import re
from typing import NamedTuple

TYPE = re.compile(r"[usb](8|16|32|64)|[us]16x2|b?f16(x2)?|f32|f64|pred")
ROUNDINGS = {"rz": "FE_TOWARDZERO", "rm": "FE_DOWNWARD", "rp": "FE_UPWARD"}
TO_INTEGER = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}

COMMON = {"add": "{a} + {b}", "sub": "{a} - {b}", "neg": "-{a}"}
REAL = COMMON | {
    "mul": "{a} * {b}",
    "div": "{a} / {b}",
    "div.full": "divide_roughly({a}, {b})",
    "div.approx": "divide_roughly({a}, {b})",
    "fma": "fma{f}({a}, {b}, {c})",
    "mad": "fma{f}({a}, {b}, {c})",
    "abs": "fabs{f}({a})",
    "copysign": "copysign{f}({b}, {a})",
    "min": "{a} < {b} || {b} != {b} || ({a} == {b} && signbit({a})) ? {a} : {b}",
    "max": "{a} > {b} || {b} != {b} || ({a} == {b} && signbit({b})) ? {a} : {b}",
    "min.NaN": "{a} < {b} || {a} != {a} || ({a} == {b} && signbit({a})) ? {a} : {b}",
    "max.NaN": "{a} > {b} || {a} != {a} || ({a} == {b} && signbit({b})) ? {a} : {b}",
    "sqrt": "sqrt{f}({a})",
    "sqrt.approx": "root_roughly({a})",
    "rcp": "1 / {a}",
    "rcp.approx": "1 / {a}",
    "rsqrt.approx": "1 / sqrt{f}({a})",
    "ex2.approx": "exp2f({a})",
    "lg2.approx": "log2f({a})",
    "sin.approx": "sinf({a})",
    "cos.approx": "cosf({a})",
    "tanh.approx": "tanhf({a})",
}
INTEGER = COMMON | {
    "mul.lo": "{a} * {b}",
    "mad.lo": "{a} * {b} + {c}",
    "mul.hi": "({wide}){a} * {b} >> {bits}",
    "mad.hi": "(({wide}){a} * {b} >> {bits}) + {c}",
    "div": "{b} == 0 ? -1 : {signed} && {b} == -1 ? -{a} : {a} / {b}",
    "rem": "{b} == 0 ? -1 : {signed} && {b} == -1 ? 0 : {a} % {b}",
    "abs": "{a} < 0 ? -{a} : {a}",
    "sad": "{c} + ({a} < {b} ? {b} - {a} : {a} - {b})",
    "min": "{a} < {b} ? {a} : {b}",
    "max": "{a} > {b} ? {a} : {b}",
    "min.relu": "{a} < 0 || {b} < 0 ? 0 : {a} < {b} ? {a} : {b}",
    "max.relu": "{a} < 0 && {b} < 0 ? 0 : {a} > {b} ? {a} : {b}",
    "and": "{a} & {b}",
    "or": "{a} | {b}",
    "xor": "{a} ^ {b}",
    "not": "~{a}",
    "cnot": "!{a}",
    "lop3": "look_up_bits({a}, {b}, {c}, {d})",
    "shl": "{shift} < {bits} ? (u64){a} << {shift} : 0",
    "shr": "{shift} < {bits} ? {a} >> {shift} : {a} < 0 ? -1 : 0",
    "shf.l.wrap": "((u64){b} << 32 | {a}) << ({c} & 31) >> 32",
    "shf.r.wrap": "((u64){b} << 32 | {a}) >> ({c} & 31)",
    "shf.l.clamp": "((u64){b} << 32 | {a}) << ({c} < 32 ? {c} : 32) >> 32",
    "shf.r.clamp": "((u64){b} << 32 | {a}) >> ({c} < 32 ? {c} : 32)",
    "popc": "__builtin_popcountll({a})",
    "clz": "{a} ? __builtin_clzll({a}) - (64 - {bits}) : {bits}",
    "bfind": "({a} < 0 ? ~{a} : {a}) ? 63 - __builtin_clzll({a} < 0 ? ~{a} : {a}) : -1",
    "bfind.shiftamt": (
        "({a} < 0 ? ~{a} : {a}) ? __builtin_clzll({a} < 0 ? ~{a} : {a}) - (64 - {bits}) : -1"
    ),
    "brev": "reverse_bits({a}, {bits})",
    "bfe": "extract_bits({a}, {b}, {c}, {signed})",
    "bfi": "insert_bits({a}, {b}, {c}, {d})",
    "prmt": "permute_bytes((u64){b} << 32 | {a}, {c})",
    # These exist only as atomic operations, where {a} is the old value.
    "exch": "{b}",
    "cas": "{a} == {b} ? {c} : {a}",
    "inc": "{a} >= {b} ? 0 : {a} + 1",
    "dec": "{a} == 0 || {a} > {b} ? {b} : {a} - 1",
}
ORDERS = {"eq": "==", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
UNSIGNED_ORDERS = {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
EITHER_IS_NAN = "{a} != {a} || {b} != {b}"
TESTS = {
    **{name: f"{{a}} {sign} {{b}}" for name, sign in (ORDERS | UNSIGNED_ORDERS).items()},
    **{f"{name}u": f"{{a}} {sign} {{b}} || {EITHER_IS_NAN}" for name, sign in ORDERS.items()},
    "ne": "({a} < {b}) | ({a} > {b})",
    "neu": "{a} != {b}",
    "nan": EITHER_IS_NAN,
    "num": f"!({EITHER_IS_NAN})",
    "finite": "isfinite({a}) != 0",
    "infinite": "isinf({a}) != 0",
    "number": "{a} == {a}",
    "notanumber": "{a} != {a}",
}


class Opcode(NamedTuple):
    """``mul.wide.s32`` has the name ``mul``, the modifier ``wide`` and the type ``s32``."""

    name: str
    modifiers: list[str]
    types: list[str]

    @staticmethod
    def parse(text):
        name, *words = text.replace("::cta", "").split(".")
        modifiers = [word for word in words if not TYPE.fullmatch(word)]
        return Opcode(name, modifiers, [word for word in words if TYPE.fullmatch(word)])


def count_bits(kind):
    if kind == "pred":
        return 8
    return 32 if kind.endswith("x2") else int(kind.lstrip("usbf"))


def is_real(kind):
    return "f" in kind


def read(kind, bits, flush=False):
    """The value of a PTX type that these bits hold."""
    if kind == "pred":
        return f"({bits} & 1)"
    if not is_real(kind):
        return f"(({kind.replace('b', 'u')})({bits}))"
    value = f"read_{kind}({bits})"
    return f"flush_subnormal({value})" if flush and kind == "f32" else value


def write(kind, value, flush=False):
    """The bits of a value of a PTX type."""
    if not is_real(kind):
        return read(kind, f"({value})")
    return f"write_{kind}({'flush_subnormal' * (flush and kind == 'f32')}({value}))"


def fill(template, kind, sources, flush=False):
    bits = count_bits(kind)
    values = dict(zip("abcd", (read(kind, source, flush) for source in sources), strict=False))
    return template.format(
        **values,
        bits=bits,
        f="f" if bits < 64 else "",
        signed=int(kind[0] == "s"),
        wide=f"{kind[0]}{2 * bits}",
        shift=read("u32", sources[-1]),
    )


def saturate(value):
    return f"fmin(fmax({value}, 0), 1)"


def convert(opcode, sources):
    target, kind = opcode.types
    if target.endswith("x2"):
        half = opcode._replace(types=[target[:-2], kind])
        return f"{convert(half, sources[:1])} << 16 | {convert(half, sources[1:])}"
    flush = "ftz" in opcode.modifiers
    value = read(kind, sources[0], flush)
    for modifier in opcode.modifiers:
        if modifier in TO_INTEGER:
            value = f"{TO_INTEGER[modifier]}({value})"
        elif modifier not in ("rn", "ftz", "sat", *ROUNDINGS):
            raise KeyError(modifier)
    if is_real(target):
        return write(target, saturate(value) if "sat" in opcode.modifiers else value, flush)
    if is_real(kind) or "sat" in opcode.modifiers:
        limit = 2 ** (count_bits(target) - (target[0] == "s"))
        least = -limit if target[0] == "s" else 0
        value = (
            f"{value} != {value} ? 0 : {value} >= {limit}.0 ? ({target}){limit - 1}ull"
            f" : {value} <= {least}.0 ? ({target}){least}.0 : ({target}){value}"
        )
    return write(target, value)


def compare(opcode, sources):
    test, *rest = (modifier for modifier in opcode.modifiers if modifier != "ftz")
    result = fill(TESTS[test], opcode.types[-1], sources[:2], "ftz" in opcode.modifiers)
    if rest:
        result = fill(INTEGER[".".join(rest)], "pred", [f"({result})", sources[2]])
    if opcode.name == "set":
        return write(opcode.types[0], f"({result}) ? {1 if is_real(opcode.types[0]) else -1} : 0")
    return result


def compute(opcode, sources):
    """The bits of the result, given C expressions for the bits of the sources."""
    name, modifiers, types = opcode
    kind = types[-1]
    if name == "cvt":
        return convert(opcode, sources)
    if name == "selp":
        return f"{sources[2]} & 1 ? {sources[0]} : {sources[1]}"
    if name in ("setp", "set", "testp"):
        return compare(opcode, sources)
    if kind.endswith("x2"):
        half = opcode._replace(types=[kind[:-2]])
        upper = compute(half, [f"({source} >> 16)" for source in sources])
        return f"(u32)(u16){upper} << 16 | (u16){compute(half, sources)}"
    if name in ("mul", "mad") and modifiers == ["wide"]:
        wide = f"{kind[0]}{2 * count_bits(kind)}"
        addend = read(wide, sources[2]) if name == "mad" else "0"
        return write(wide, fill("({wide}){a} * {b} + ", kind, sources) + addend)
    if not is_real(kind):
        return write(kind, fill(INTEGER[".".join([name, *modifiers])], kind, sources))
    flush = "ftz" in modifiers
    variant = [word for word in modifiers if word not in ("rn", "ftz", "sat", *ROUNDINGS)]
    value = fill(REAL[".".join([name, *variant])], kind, sources, flush)
    return write(kind, saturate(value) if "sat" in modifiers else value, flush)
