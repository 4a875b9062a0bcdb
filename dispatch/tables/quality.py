"""The columns in which a historian says whether each value is good."""

import re

from dispatch.tables.cells import is_missing, is_number, is_state, to_number
from dispatch.tables.headings import listed, words
from dispatch.tables.table import Column, RawTable

_QUALITY = r"quality|qual|qualitat|qualita|qualite|calidad|qualidade|kwaliteit|data integrity"
_VALID = r"validity|validez|validade|gultigkeit|(?:is )?(?:valid[oa]?|good)"
_INVALID = r"(?:is )?(?:invalid|bad|questionable)"
# A status or a flag may be a quality, and may as well be the state of a pump.
_STATUS = r"status|flag|estado"
_HEADING = re.compile(
    rf"(?:(?P<owner>.+?) )??(?:(?P<quality>{_QUALITY})|(?P<valid>{_VALID})|(?P<invalid>{_INVALID})"
    rf"|{_STATUS})(?: (?:code|id|detail|flag|state|status|string|text|d[eo]l?s? dat?d?os?))?"
)
_MEASURED = re.compile(r"\b(water|air|power|signal)$")  # whose quality is itself a series
_BAD = re.compile(
    r"(?<!no )(?<!sin )(?<!sem )\b(bad|invalid|error|erro\b|fault|fail|offline|missing|stale"
    r"|time ?out|mauvais|(not |dis)connected|out of service|no data|not (good|ok|valid|found)"
    r"|nok\b|disabled|schlecht|ungultig|mal[oa]?\b|mau\b|ma$|ruim"
    r"|fall[oa]\b|falha|(sin|sem) da[td]os|no valid)"
)
_CODE = re.compile(r"-?\d{1,10}(?:[.,]0+)?|0x[0-9a-f]{1,8}", re.IGNORECASE)
_MAX_CODES = 20  # with more, a column of whole numbers is a measurement


def bad_rows(table: RawTable, columns: list[Column]) -> dict[Column, list[bool]]:
    """The columns of qualities among `columns`, each with the rows that it marks as bad."""
    verdicts, unknown, all_codes = {}, [], _shared_codes(columns)
    for column, codes in all_codes.items():
        # These two words mark a quality under any heading.
        is_plain = len(codes) <= _MAX_CODES and {"good", "bad"} <= set(map(str.lower, codes))
        heading = _HEADING.fullmatch("quality" if is_plain else words(column.name))
        if not heading or not codes:
            continue
        if (bad := _bad_codes(codes, heading, table.options.good_quality)) is not None:
            verdicts[column] = [cell in bad for cell in column.cells]
        elif _is_coded_quality(codes, heading):
            unknown.append(column)
    # A historian may write its own codes beside those of OPC.
    if not any(map(any, verdicts.values())):
        for column in (each for each in unknown if not _is_all_good(all_codes[each])):
            found = listed(sorted(all_codes[column]))
            cause = f"{column.heading!r} has the codes {found}, whose meaning differs by historian"
            raise table.error(
                f"{cause}; name the good ones with {table.options.flag('good-quality')}"
            )
    return verdicts | {column: [False] * len(column.cells) for column in unknown}


def owner(column: Column) -> str:
    """The words before `quality` in a heading, which may name the series that it is about."""
    heading = _HEADING.fullmatch(words(column.name))
    return (heading["owner"] or "") if heading else ""


def _shared_codes(columns: list[Column]) -> dict[Column, set[str]]:
    """The codes of each column. Quality columns that differ only in their series share theirs.

    A sensor that was down throughout has only 0, and its neighbour's 192 shows that 0 is bad.
    """
    found = {column: _codes(column) for column in columns}
    series = {re.sub(" value$", "", words(column.name)) for column in columns}
    schemes: dict[str, set[str]] = {}
    for column, codes in found.items():
        heading = _HEADING.fullmatch(name := words(column.name))
        if heading and codes and _is_coded_quality(codes, heading):
            kind = name.removeprefix(owner(column)) if owner(column) in series else name
            found[column] = schemes.setdefault(kind, set())
            found[column] |= codes
    return found


def _codes(column: Column) -> set[str]:
    return {cell for cell in set(column.cells) if not is_missing(cell) or _BAD.search(cell.lower())}


def _is_all_good(codes: set[str]) -> bool:
    """One code throughout is taken for good, unless it is among OPC's reasons for bad."""
    return len(codes) == 1 and not 4 <= _number(min(codes)) < 64


def _is_coded_quality(codes: set[str], heading: re.Match[str]) -> bool:
    is_named = heading["quality"] and not _MEASURED.search(heading["owner"] or "")
    return bool(is_named) and len(codes) <= _MAX_CODES and all(map(_CODE.fullmatch, codes))


def _bad_codes(codes: set[str], heading: re.Match[str], stated: str | None) -> set[str] | None:
    """Those of a column's codes that mean bad, or None if their meaning is not known."""
    good = {code.strip().lower() for code in stated.split(",")} if stated else set()
    is_about_values = heading["quality"] or heading["valid"] or not heading["owner"]
    is_other_scheme = "192" in codes - good  # 0 is bad in OPC, whatever it means beside it
    if is_about_values and not is_other_scheme and any(code.lower() in good for code in codes):
        return {code for code in codes if code.lower() not in good}
    if all(map(_CODE.fullmatch, codes)):
        numbers = {code: _number(code) for code in codes}
        if not is_about_values and not heading["invalid"]:
            return None
        if (bad := _bad_numbers(set(numbers.values()), heading)) is not None:
            return {code for code, number in numbers.items() if number in bad}
        return codes if good and _is_coded_quality(codes, heading) else None
    if all(map(is_state, codes)) and any(heading.group("quality", "valid", "invalid")):
        return {code for code in codes if to_number(code, ".") == bool(heading["invalid"])}
    if heading["quality"] and {code.upper() for code in codes} <= set("GUB"):
        return codes & {"B", "b"}
    is_series = any(is_number(code) or is_state(code) for code in codes)
    if is_series and not (heading["quality"] and any(_BAD.search(words(c)) for c in codes)):
        return None
    return {code for code in codes if _BAD.search(words(code))}


def _number(code: str) -> int:
    """As 32 bits with no sign, since databases store a bad status of OPC UA as negative."""
    return (int(code, 16) if "x" in code.lower() else int(re.split("[.,]", code)[0])) % 2**32


def _bad_numbers(numbers: set[int], heading: re.Match[str]) -> set[int] | None:
    """Values of uncertain quality are kept."""
    if len(numbers) > _MAX_CODES or _MEASURED.search(heading["owner"] or ""):
        return None
    if any(2**30 <= number < 3 * 2**30 for number in numbers):  # OPC UA: the top two bits
        return {number for number in numbers if number >= 2**31 or 0 < number < 64}
    if any(192 <= number % 2**16 < 224 for number in numbers):  # OPC DA: 192 is good
        return {number for number in numbers if not 64 <= number % 2**16 < 256}
    if (heading["valid"] or heading["invalid"]) and numbers <= {0, 1, 2}:
        return numbers - {1 if heading["valid"] else 0}
    if heading["quality"] and numbers == {0, 100}:  # percent good
        return {0}
    return None
