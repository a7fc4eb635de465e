"""Numbers as text that sorts as they do, so that both databases compare them exactly."""

from decimal import Decimal

from erstwhile.domain.errors import InvalidInput, LimitExceeded

MAX_DIGITS = 400
_NINES = str.maketrans("0123456789", "9876543210")


def sortable(number: Decimal | int) -> str:
    """A sign, an exponent, then the digits. For a negative number the last two are reversed."""
    number = Decimal(number)
    if not number.is_finite():
        raise InvalidInput(f"{number} is not a finite number")
    mantissa, _, power = f"{number:e}".partition("e")
    negative, exponent = mantissa[0] == "-", int(power)
    if len(mantissa) > MAX_DIGITS + 2 or abs(exponent) > MAX_DIGITS:
        raise LimitExceeded(f"a number may have {MAX_DIGITS} digits, and an exponent of as much")
    if not number:
        return "1"
    text = mantissa.lstrip("-").replace(".", "").rstrip("0")
    if negative:
        return f"0{500 - exponent:03}{text.translate(_NINES)}~"
    return f"2{500 + exponent:03}{text}"
