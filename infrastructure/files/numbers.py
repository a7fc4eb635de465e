"""A column of numbers, with a decimal point or a decimal comma, and the currency of an amount."""

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal

from erstwhile.infrastructure.files.cells import BadCell, FormatChoice, NumberCell

_POINT = "written with a decimal point"
_COMMA = "written with a decimal comma"
_OPTIONS = {_POINT: "--decimal-point", _COMMA: "--decimal-comma"}
_TO_ASCII = str.maketrans("\u2212\u00a0\u202f\u2009\u2019", "-   '")
_TO_ASCII |= {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # full-width forms

_DOLLARS = (
    "USD CAD AUD NZD HKD SGD TWD MXN ARS CLP COP UYU BRL DOP CUP BSD BBD BZD BMD BND FJD GYD JMD "
    "KYD LRD NAD SBD SRD TTD XCD"
)
# The currencies that are written with each symbol.
_SYMBOLS = {
    symbol: codes.split()
    for symbol, codes in {
        "US$": "USD",
        "CA$": "CAD",
        "C$": "CAD NIO",
        "AU$": "AUD",
        "A$": "AUD",
        "NZ$": "NZD",
        "HK$": "HKD",
        "NT$": "TWD",
        "MX$": "MXN",
        "R$": "BRL",
        "S$": "SGD",
        "$": _DOLLARS,
        "JP¥": "JPY",
        "CN¥": "CNY",
        "¥": "JPY CNY",
        "円": "JPY",
        "元": "CNY TWD",
        "€": "EUR",
        "£": "GBP EGP FKP GIP SHP",
        "₹": "INR",
        "₽": "RUB",
        "₩": "KRW",
        "₺": "TRY",
        "₪": "ILS",
        "₫": "VND",
        "฿": "THB",
        "₴": "UAH",
        "₦": "NGN",
        "₱": "PHP",
        "zł": "PLN",
        "Kč": "CZK",
        "kr": "SEK NOK DKK ISK",
    }.items()
}
_USUALLY = {"£": "GBP"}
_ONE_CHARACTER_SYMBOL = re.compile(f"[{''.join(each for each in _SYMBOLS if len(each) == 1)}]")
_SYMBOL = re.compile(
    rf"(?<![A-Za-z])(?:{'|'.join(map(re.escape, _SYMBOLS))})(?![a-z])"
    f"|{_ONE_CHARACTER_SYMBOL.pattern}"
)
_CODE = re.compile(
    r"^(?P<leading>[A-Za-z]{3})\s*(?=\W|\d)|(?<=[\d\s)])\s*(?P<trailing>[A-Za-z]{3})$"
)


def _grammar(mark: str, separator: str) -> re.Pattern[str]:
    thousands = rf"[1-9]\d{{0,2}}(?P<by>[{separator} '])\d{{3}}(?:(?P=by)\d{{3}})*"
    lakhs = rf"[1-9]\d?(?:[{separator}]\d\d)+[{separator}]\d{{3}}"
    return re.compile(
        rf"(?=[{mark}]?\d)(?P<whole>0|[1-9]\d*|{thousands}|{lakhs})?"
        rf"(?:[{mark}](?P<fraction>\d+))?(?P<exponent>[eE][-+]?\d{{1,3}})?",
        re.ASCII,
    )


_GRAMMARS = {_POINT: _grammar(mark=".", separator=","), _COMMA: _grammar(mark=",", separator=".")}
_NO_SEPARATORS = str.maketrans("", "", ",. '")


class NumberColumn:
    """Reads a column of numbers exactly: `observe` every value, `settle`, then `parse`."""

    def __init__(
        self, name: str, *, decimal_comma: bool | None = None, whole: bool = False
    ) -> None:
        self.name = name
        self._is_whole = whole and decimal_comma is None
        chosen = None
        if decimal_comma is not None:
            chosen = _COMMA if decimal_comma else _POINT
        self._mark = FormatChoice(name, _OPTIONS, chosen)
        self._currency = ""

    def observe(self, line: int, text: str) -> None:
        """Learn from one value. A blank is passed over; a bad one raises and changes nothing."""
        if text.strip() and not isinstance(text, NumberCell):
            readings, currency = self._read(line, text)
            self._mark.observe(line, text, readings)
            self._currency = self._currency or currency

    def settle(self) -> None:
        """Raise unless the values leave one way to read them."""
        self._mark.settle()

    def parse(self, line: int, text: str) -> Decimal:
        """The number, with as many decimal places as were written."""
        if isinstance(text, NumberCell):
            return Decimal(text.exact)
        readings, _ = self._read(line, text)
        return self._mark.pick(line, text, readings)

    def _read(self, line: int, text: str) -> tuple[dict[str, Decimal], str]:
        sign, digits, currency = _split_sign_and_currency(text)
        readings = {}
        for name, grammar in _GRAMMARS.items():
            if match := grammar.fullmatch(digits):
                whole = (match["whole"] or "0").translate(_NO_SEPARATORS)
                fraction = match["fraction"] or ""
                exponent = match["exponent"] or ""
                readings[name] = Decimal(f"{sign}{whole}.{fraction}{exponent}")
        if not readings:
            problem = "is not a number"
            if re.match(r"0\d", digits):
                problem += ": with a leading zero, it is a code"
            raise BadCell(line, self.name, text, problem)
        if currency and self._currency not in ("", currency):
            problem = f"is in {currency}, but earlier values are in {self._currency}"
            raise BadCell(line, self.name, text, problem)
        # Where only whole numbers will do, 17,500 is not seventeen and a half.
        whole_ones = {name: n for name, n in readings.items() if n == n.to_integral_value()}
        return (whole_ones if self._is_whole and whole_ones else readings), currency


def is_exact(text: str) -> bool:
    """Whether `text` is a number as programs write one."""
    return bool(re.fullmatch(r"[-+]?\d+(\.\d*)?([eE][-+]?\d{1,3})?", text, re.ASCII))


def is_number(text: str, *, whole: bool) -> bool:
    """Whether `text` is one number, with either decimal mark, and if need be a whole one."""
    _, digits, _ = _split_sign_and_currency(text)
    matches = filter(None, (grammar.fullmatch(digits) for grammar in _GRAMMARS.values()))
    return any(not (whole and (each["fraction"] or "").strip("0")) for each in matches)


def _split_sign_and_currency(text: str) -> tuple[str, str, str]:
    """The sign, the digits and the currency symbol."""
    text = text.translate(_TO_ASCII).strip()
    currency = ""
    if found := _ONE_CHARACTER_SYMBOL.search(text):
        before = text[: found.start()].strip()
        after = text[found.end() :].strip()
        if before in ("", "-", "+", "(") or after in ("", ")"):
            text = before + after
            currency = found.group()
    if text.startswith("(") and text.endswith(")"):
        return "-", text[1:-1], currency
    if text.startswith(("-", "+")):
        return text[0], text[1:], currency
    if text.endswith("-"):
        return "-", text[:-1], currency
    return "", text, currency


def unit_in(text: str) -> str:
    """The currency symbol or code among the fixed text of a number format, or ""."""
    found = _SYMBOL.search(text) or re.fullmatch(r"[ ,.]*[A-Z]{3}[ ,.]*", text)
    return found[0].strip(" ,.") if found else ""


def split_currency(text: str) -> tuple[str, list[str]]:
    """An amount without its currency, and the symbol and the code that it had, if any."""
    text, units = unicodedata.normalize("NFKC", text), []
    if symbol := _SYMBOL.search(text):
        before, after = text[: symbol.start()].rstrip(), text[symbol.end() :].lstrip()
        if not (before[-1:].isdigit() and after[:1].isdigit()):
            text = f"{before} {after}" if after.isalpha() else before + after
            units.append(symbol[0])
    if code := _CODE.search(text):
        text = _CODE.sub("", text, count=1)
        units.append(code["leading"] or code["trailing"])
    return text.strip(), units


def currency_of(units: Sequence[str], expected: Sequence[str | None]) -> str | None:
    """The code that some symbols and codes agree on. `expected` settle a shared symbol, in order.

    It raises ValueError with the rest of a sentence that starts with the amount.
    """
    if not units:
        return None
    first, *others = (_SYMBOLS.get(unit, [unit.upper()]) for unit in units)
    possible = [code for code in first if all(code in other for other in others)]
    if not possible:
        raise ValueError(f"is in both {' and '.join(units)}")
    if len(possible) == 1:
        return possible[0]
    for code in (*expected, _USUALLY.get(units[0])):
        if code in possible:
            return code
    raise ValueError(
        f"has the symbol {units[0]}, which several currencies share; "
        f"write the code, or pass one such as --currency {possible[0]}"
    )
