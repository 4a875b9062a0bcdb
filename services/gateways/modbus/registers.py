"""Modbus data: the 16-bit words that hold a value, and the blocks in which they are read."""

import math
import struct
from collections.abc import Iterable, Sequence

from dispatch.site.scada import Register, Span, WordOrder

# The most that one request may ask for (Modbus Application Protocol 1.1b3, 6.1 to 6.4).
MAX_REGISTERS, MAX_BITS = 125, 2000
# An order is refused if its register would round it by more than this share.
_ROUNDING = 0.05
_FORMS = {"uint16": "H", "int16": "h", "uint32": "I", "int32": "i", "float32": "f", "float64": "d"}


def decode(register: Register, words: Sequence[int], order: WordOrder) -> float:
    if register.is_bit or register.bit is not None:
        return words[0] >> (register.bit or 0) & 1
    raw = struct.pack(f">{len(words)}H", *_high_first(words, register.word_order or order))
    value: float = struct.unpack(f">{_FORMS[register.type]}", raw)[0]
    return value


def encode(register: Register, value: float, order: WordOrder) -> list[int]:
    words = struct.unpack(f">{register.words}H", struct.pack(f">{_FORMS[register.type]}", value))
    return _high_first(words, register.word_order or order)


def fit(register: Register, value: float) -> float:
    """The value as the register holds it. Raises ValueError with the cause."""
    if register.is_bit and value not in (0, 1):
        raise ValueError(f"a coil cannot hold {value:g}; use a holding register")
    nearest = value if register.type.startswith("float") else round(value)
    try:
        held = decode(register, encode(register, nearest, "high-first"), "high-first")
    except (struct.error, OverflowError):
        raise ValueError(f"a {register.type} cannot hold {value:g}; give it a scale") from None
    if not math.isclose(held, value, rel_tol=_ROUNDING):
        raise ValueError(f"a {register.type} would round {value:g} to {held}; give it a scale")
    return held


def _high_first(words: Sequence[int], order: WordOrder) -> list[int]:
    return list(words if order == "high-first" else reversed(words))


def blocks(spans: Iterable[Span], max_gap: int) -> list[list[Span]]:
    """Group neighbouring spans, so that each group is one request. No value is split."""
    found: list[list[Span]] = []
    for span in sorted(set(spans)):
        last = whole(found[-1]) if found else None
        most = MAX_BITS if span.table in ("coil", "discrete") else MAX_REGISTERS
        is_near = last and last[:2] == span[:2] and span.start <= last.end + max_gap
        if last and is_near and span.end - last.start <= most:
            found[-1].append(span)
        else:
            found.append([span])
    return found


def whole(block: list[Span]) -> Span:
    return block[0]._replace(end=max(span.end for span in block))
