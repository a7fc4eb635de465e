"""Finds the currency of an amount as people write it."""

import re
import unicodedata
from collections.abc import Sequence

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
_SYMBOL = re.compile(rf"(?<![A-Za-z])(?:{'|'.join(map(re.escape, _SYMBOLS))})(?![a-z])|[$¥€£]")
_CODE = re.compile(
    r"^(?P<leading>[A-Za-z]{3})\s*(?=\W|\d)|(?<=[\d\s)])\s*(?P<trailing>[A-Za-z]{3})$"
)


def unit_in(text: str) -> str:
    """The currency symbol or code among the fixed text of a number format, or ""."""
    found = _SYMBOL.search(text) or re.fullmatch(r"[ ,.]*[A-Z]{3}[ ,.]*", text)
    return found[0].strip(" ,.") if found else ""


def parted(text: str) -> tuple[str, list[str]]:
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
