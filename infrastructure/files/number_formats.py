"""What a workbook's number format says of a cell: that it is a code, money or a percentage."""

import operator
import re
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

from erstwhile.infrastructure.files.cells import Number
from erstwhile.infrastructure.files.money import unit_in

_TOKEN = re.compile(r'"[^"]*"|\\.|[_*].|\[[^\]]*\]|.', re.DOTALL)
_CONDITION = re.compile(r"\[(?P<sign><=|>=|<>|<|>|=)(?P<bound>-?\d+(?:\.\d+)?)\]")
_SIGNS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_SIGNS |= {"=": operator.eq, "<>": operator.ne}
# By Windows's number for a locale, and by the name that newer versions write.
_DOLLARS = {"409": "US$", "1009": "CA$", "C0C": "CA$", "C09": "AU$", "1409": "NZ$", "80A": "MX$"}
_DOLLARS |= {"EN-US": "US$", "EN-CA": "CA$", "FR-CA": "CA$", "EN-AU": "AU$", "EN-NZ": "NZ$"}
_DIGITS = ("0", "#", "?")
_OF_QUANTITIES = {".", ",", "%", "E", "e", "G", "?"}
_SPACED_THOUSANDS = re.compile(r"[# \xa0']*##0")


class _Section(NamedTuple):
    """The part of a format that is for some numbers."""

    condition: re.Match[str] | None
    tokens: list[str]

    def takes(self, value: Decimal) -> bool:
        found = self.condition
        return found is None or bool(_SIGNS[found["sign"]](value, Decimal(found["bound"])))


def number_cell(value: float, format: str) -> Number:
    """A code reads as it is shown, such as 060-0042. Any other number has all of its digits."""
    digits = f"{Decimal(repr(value)):f}".removesuffix(".0")
    if format == "General":
        return Number(digits)
    tokens = next((each.tokens for each in _sections(format) if each.takes(Decimal(digits))), [])
    text = "".join(map(_literal, tokens))
    unit = "%" if "%" in tokens else unit_in(text)
    if not unit and digits.isdigit() and _is_code(tokens):
        return Number(_filled(tokens, digits).strip(), digits)
    # Any other word that it shows may be a currency that we do not know.
    quoted = "".join(_literal(token) for token in tokens if token.startswith(('"', "[$", "\\")))
    word = quoted.strip() if any(map(str.isalpha, quoted)) else ""
    return Number(digits, unit=unit or word)


@lru_cache(maxsize=256)
def _sections(format: str) -> list[_Section]:
    sections = [_Section(None, [])]
    for token in _TOKEN.findall(format[:255]):
        if token == ";":
            sections.append(_Section(None, []))
        elif condition := _CONDITION.fullmatch(token):
            sections[-1] = sections[-1]._replace(condition=condition)
        else:
            sections[-1].tokens.append(token)
    return sections


def _literal(token: str) -> str:
    """The text that a token shows as it is."""
    if token.startswith("[$"):
        symbol, _, locale = token[2:-1].partition("-")
        return _DOLLARS.get(locale.upper(), symbol) if symbol == "$" else symbol
    if token in _DIGITS or token.startswith(("[", "_", "*")):
        return ""
    return token.strip('"') if token.startswith('"') else token[-1]


def _is_code(tokens: list[str]) -> bool:
    """A code has leading zeros, or text before or between its digits. `0" kg"` is a quantity."""
    if not _OF_QUANTITIES.isdisjoint(tokens):
        return False
    shape = "".join(token if token in _DIGITS else _literal(token) for token in tokens).strip()
    up_to_last_digit = re.sub(r"[^0#]*$", "", shape)
    return (
        bool(up_to_last_digit)
        and not _SPACED_THOUSANDS.fullmatch(up_to_last_digit)
        and (up_to_last_digit.lstrip("#") != "0")
    )


def _filled(tokens: list[str], digits: str) -> str:
    """Digits fill their places from the right, and the first place takes any that are left."""
    first = next(index for index, token in enumerate(tokens) if token in _DIGITS)
    parts = []
    for index, token in reversed(list(enumerate(tokens))):
        if token not in _DIGITS:
            parts.append(_literal(token))
            continue
        taken = digits if index == first else digits[-1:]
        digits = digits[:-1]
        parts.append(taken or ("0" if token == "0" else ""))
    return "".join(reversed(parts))
