"""The field type that holds any JSON."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from erstwhile.domain.model.limits import require_fits, require_small
from erstwhile.domain.values.cells import Cells, Opaque
from erstwhile.domain.values.field_type import FieldType, require_within

MAX_JSON_BYTES = 2**20


class JsonString(str):
    """A string that was read from JSON, so that a CSV file can put it in quotes."""

    __slots__ = ()


@dataclass(frozen=True)
class JsonText:
    """Text that spells a JSON value, from a place that has only text, such as a CSV cell."""

    text: str

    def parsed(self) -> Any:
        """The value. Blank text is None."""
        require_within(len(self.text), None, 8 * MAX_JSON_BYTES, "bytes")
        # The standard library's, because orjson reads a huge integer as a float.
        return json.loads(self.text) if self.text.strip() else None


class Json(FieldType):
    """Any JSON. A string is kept as a string, whatever it spells."""

    name = "json"
    operators: ClassVar[Mapping[str, str]] = {}
    keeps_blank = True

    def cast(self, raw: Any) -> Any:
        try:
            value = raw.parsed() if isinstance(raw, JsonText) else raw
            require_small("the value", value, MAX_JSON_BYTES)
            text = self.format(value)
            require_fits("the value", text, MAX_JSON_BYTES)
            if json.loads(text) != value:
                raise ValueError("holds something that JSON would alter, such as a tuple")
        except (TypeError, RecursionError, json.JSONDecodeError) as error:
            raise ValueError(f"is not JSON: {error}") from None
        return value

    def cells(self, value: Any) -> Cells:
        return {"": Opaque(self.format(value))}

    def assemble(self, cells: Mapping[str, list[Any]]) -> Any:
        [text] = cells[""]
        value = json.loads(text)
        return JsonString(value) if isinstance(value, str) else value

    def format(self, value: Any) -> str:
        return json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
