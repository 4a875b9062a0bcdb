"""Checks for values that EPANET accepts, but that no real network can have.

They run on the text, so that each error has its line. A word that is not a number counts as NaN
and passes every check here, since EPANET reports it better.
"""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dispatch.inp.text import number_in, words_of
from dispatch.inp.upgrade import UpgradedSection

MAX_SPEED = 2.0  # as a share of full speed
# A larger size, multiplier or price is a typing error, and too large for the solver.
_LARGEST = 1e12
_MAY_BE_LARGE = re.compile(r"[\d.][eE]\+?\d|\d{13}")
# The words that are numbers, and not ids. In the last three sections a keyword comes before each.
_NUMBER_COLUMNS = {
    "[JUNC": slice(1, 3),
    "[DEMA": slice(1, 2),
    "[EMIT": slice(1, 2),
    "[RESE": slice(1, 2),
    "[TANK": slice(1, 7),
    "[CURV": slice(1, 3),
    "[PATT": slice(1, None),
    **dict.fromkeys(["[PUMP", "[ENER", "[OPTI"], slice(0)),
}
_BEFORE_NUMBER = re.compile("POWE|PRIC|MULT|GRAV", re.IGNORECASE)
# EPANET raises any efficiency to this, in per cent.
_LOWEST_EFFICIENCY = 1.0
# A tank with a smaller diameter, highest level or volume, in the file's units, holds nothing.
_SMALLEST_TANK = 1e-3
# The sections that are split into words: those of equipment, and those that operate it.
_SECTIONS = {"[TANK", "[RESE", "[PUMP", "[VALV", "[CURV"}
_SECTIONS |= {"[PATT", "[STAT", "[CONT", "[RULE", "[ENER"}


class BadValue(NamedTuple):
    line: int
    cause: str


class _CurvePoint(NamedTuple):
    line: int
    x: float
    y: float


_Rows = dict[str, list[tuple[int, list[str]]]]  # the numbers and words of lines, by section
_Curves = dict[str, list[_CurvePoint]]


def bad_values(sections: list[UpgradedSection]) -> Iterator[BadValue]:
    rows: _Rows = defaultdict(list)
    for name, lines in sections:
        if name in _SECTIONS:
            rows[name] += [(n, words) for n, line in lines[1:] if (words := words_of(line))]
    curves: _Curves = defaultdict(list)
    for line, words in rows["[CURV"]:
        curves[words[0]].append(_CurvePoint(line, *map(number_in, [*words, "", ""][1:3])))
    curves = {n: c for n, c in curves.items() if not any(math.isnan(p.x + p.y) for p in c)}
    # Each pump's line, and its values by the first four letters of their keywords.
    pumps = {
        words[0]: (line, {k.upper()[:4]: v for k, v in zip(words[3::2], words[4::2], strict=False)})
        for line, words in rows["[PUMP"]
    }
    heads = {name: keys.get("HEAD", "") for name, (_, keys) in pumps.items()}
    yield from _too_large(sections)
    yield from _tanks(rows, curves)
    yield from _link_curves(rows, curves, heads)
    yield from _efficiencies(rows, curves, heads)
    for line, pump, written in _speeds(rows, pumps):
        if (speed := number_in(written)) < 0 or speed > MAX_SPEED:
            rule = f"a speed is a share of full speed, from 0 to {MAX_SPEED:g}, such as 0.9"
            yield BadValue(line, f"pump {pump} is set to speed {written}, but {rule}")


def _too_large(sections: list[UpgradedSection]) -> Iterator[BadValue]:
    for name, lines in sections:
        for number, line in lines if name in _NUMBER_COLUMNS else ():
            words = words_of(line) if _MAY_BE_LARGE.search(line) else []
            values = [after for key, after in pairwise(words) if _BEFORE_NUMBER.match(key)]
            for word in words[_NUMBER_COLUMNS[name]] or values:
                if abs(number_in(word)) > _LARGEST:
                    yield BadValue(number, f"{word} is too large; the limit is {_LARGEST:g}")


def _tanks(rows: _Rows, curves: _Curves) -> Iterator[BadValue]:
    # EPANET tells a tank from a reservoir by its number of values, in either section.
    for line, words in rows["[TANK"] + rows["[RESE"]:
        if len(words) < 6:
            continue
        name, (low, high, diameter) = words[0], map(number_in, words[3:6])
        curve = words[7] if len(words) > 7 and words[7] in curves else ""
        if 0 <= diameter < _SMALLEST_TANK and (not curve or not diameter):
            remedy = "give it one, even if it has a volume curve, or move it to [RESERVOIRS]"
            yield BadValue(line, f"tank {name} has a diameter of {words[5]}; {remedy}")
        elif 0 <= high < _SMALLEST_TANK:
            remedy = "give it a height, or make it a reservoir"
            yield BadValue(line, f"tank {name} has a highest level of {words[4]}; {remedy}")
        elif curve:
            for at, cause in _volume_curve(curves[curve], low, high):
                yield BadValue(at, f"volume curve {curve} of tank {name} {cause}")


def _volume_curve(points: list[_CurvePoint], low: float, high: float) -> Iterator[BadValue]:
    first, last = points[0], points[-1]
    if len(points) < 2:
        yield BadValue(first.line, "has one point, and needs two or more, each on its own line")
    for point in points:
        if min(point.x, point.y) < 0:
            yield BadValue(point.line, "has a negative level or volume")
    for before, point in pairwise(points):
        is_used = point.x > low and before.x < high  # elsewhere it may be flat, as in a sump
        if point.x <= before.x or point.y < before.y or (is_used and point.y == before.y):
            yield BadValue(point.line, "must rise in both level and volume from point to point")
    if last.y - first.y < _SMALLEST_TANK:
        yield BadValue(last.line, "holds no water")
    if first.x > low or last.x < high:
        cause = f"covers levels {first.x:g} to {last.x:g}, but the tank has {low:g} to {high:g}"
        yield BadValue(first.line if first.x > low else last.line, cause)


def _link_curves(rows: _Rows, curves: _Curves, heads: dict[str, str]) -> Iterator[BadValue]:
    for pump, name in heads.items():
        points, subject = curves.get(name, []), f"head curve {name} of pump {pump}"
        if points and (points[0].x < 0 or points[-1].x <= 0 or points[0].y <= 0):
            yield BadValue(points[0].line, f"{subject} needs a head and a flow above 0")
        for before, point in pairwise(points):
            if point.x <= before.x or point.y >= before.y:
                yield BadValue(point.line, f"{subject} must rise in flow and fall in head")
    for _, words in rows["[VALV"]:
        if len(words) > 5 and words[4].upper().startswith("GPV"):
            points, subject = curves.get(words[5], []), f"curve {words[5]} of valve {words[0]}"
            if len(points) == 1:  # EPANET would read outside its memory
                yield BadValue(points[0].line, f"{subject} has one point, and needs two or more")


def _efficiencies(rows: _Rows, curves: _Curves, heads: dict[str, str]) -> Iterator[BadValue]:
    rule = f"an efficiency is in per cent, above {_LOWEST_EFFICIENCY:g} and at most 100"
    for line, words in rows["[ENER"]:
        if len(words) < 3 or not words[-2].upper().startswith("EFFI"):
            continue
        if words[0].upper().startswith("GLOB"):
            if (value := number_in(words[-1])) <= _LOWEST_EFFICIENCY or value > 100:
                yield BadValue(line, f"the global efficiency is {words[-1]}, but {rule}")
        elif points := curves.get(words[-1]):
            subject = f"efficiency curve {words[-1]} of pump {words[1]}"
            for point in _impossible_efficiencies(points, curves.get(heads.get(words[1], ""), [])):
                yield BadValue(point.line, f"{subject} is {point.y:g} at flow {point.x:g}; {rule}")


def _impossible_efficiencies(
    points: list[_CurvePoint], head: list[_CurvePoint]
) -> Iterator[_CurvePoint]:
    """A real curve may be 0 at its ends, at shut-off and run-out, but not where the pump works."""
    yield from (point for point in points if not 0 <= point.y <= 100)
    working = [at for at, point in enumerate(points) if point.y > 0] or [0]
    yield from (point for point in points[working[0] : working[-1]] if point.y == 0)
    if (best := max(points, key=lambda point: point.y)).y <= _LOWEST_EFFICIENCY:
        yield best
    if head:
        flow = (head[0].x + head[-1].x) / 2
        value = float(np.interp(flow, [p.x for p in points], [p.y for p in points]))
        if value <= _LOWEST_EFFICIENCY:
            yield _CurvePoint(min(points, key=lambda point: abs(point.x - flow)).line, flow, value)


def _speeds(
    rows: _Rows, pumps: dict[str, tuple[int, dict[str, str]]]
) -> Iterator[tuple[int, str, str]]:
    """(line, pump, word) for each word that sets the speed of a pump."""
    patterns = {}
    for pump, (line, keys) in pumps.items():
        yield line, pump, keys.get("SPEE", "")
        patterns[keys.get("PATT")] = pump
    for line, words in rows["[PATT"]:
        if words[0] in patterns:
            yield from ((line, patterns[words[0]], word) for word in words[1:])
    yield from _ordered_speeds(rows, pumps)


def _ordered_speeds(rows: _Rows, pumps: Collection[str]) -> Iterator[tuple[int, str, str]]:
    for line, words in rows["[STAT"]:
        if len(words) > 2:
            yield from ((line, pump, words[-1]) for pump in pumps if _is_between(pump, *words[:2]))
        elif words[0] in pumps:
            yield line, words[0], words[-1]
    for line, words in rows["[CONT"]:
        if len(words) > 2 and words[1] in pumps and not words[-1].upper().startswith("DISA"):
            yield line, words[1], words[2]
    for line, words in _rule_actions(rows["[RULE"]):
        if len(words) > 5 and words[2] in pumps:
            yield line, words[2], words[5]


def _is_between(link: str, first: str, last: str) -> bool:
    """[STATUS] takes a range of links, by number if both ends are numbers."""
    if first.isdecimal() and last.isdecimal():
        return number_in(first) <= number_in(link) <= number_in(last)
    return first <= link <= last


def _rule_actions(rows: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """The THEN and ELSE clauses of the rules that are not disabled."""
    actions: list[tuple[int, list[str]]] = []
    rule_begins, is_action = 0, False
    for line, words in rows:
        keyword = words[0].upper()[:4]
        if keyword == "RULE":
            rule_begins = len(actions)
        elif keyword == "DISA":
            del actions[rule_begins:]
        if is_action := keyword in ("THEN", "ELSE") or (is_action and keyword == "AND"):
            actions.append((line, words))
    return actions
