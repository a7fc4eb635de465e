"""Events from JSON that an operator or an agent wrote."""

import json
from decimal import Decimal

from pydantic import ValidationError

from erstwhile.domain.errors import InvalidInput, why
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event
from erstwhile.runtime.doors import RESERVED, closed


def require_fireable(cls: type[Aggregate]) -> None:
    """Refuse a built-in type, whose rules are in its service and not all in its lifecycle."""
    if cls.__stored_name__.startswith(RESERVED):
        raise closed(cls)


def parse_event(event: type[Event], text: str) -> Event:
    """An event from its data as a JSON object."""
    try:
        data = json.loads(text, parse_float=_float_if_exact)
        return event.model_validate_json(json.dumps(data))
    except ValidationError as error:
        raise InvalidInput(f"{event.__stored_name__}: {why(error)}") from None
    except (ValueError, RecursionError) as error:
        raise InvalidInput(f"the data of {event.__stored_name__} is not JSON: {error}") from None


def _float_if_exact(number: str) -> float | str:
    """A number that a float would round stays text, which a decimal field reads whole."""
    return float(number) if Decimal(repr(float(number))) == Decimal(number) else number
