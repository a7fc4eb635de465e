"""The field type that holds any JSON."""

import json
from collections.abc import Mapping
from typing import Any, ClassVar

from erstwhile.domain.model.limits import require_fits
from erstwhile.domain.values.cells import Cells, Opaque
from erstwhile.domain.values.field_type import FieldType, require_within

MAX_JSON_BYTES = 2**20


class JsonString(str):
    """A string that was read from JSON. Given to a field again, it is not parsed a second time."""

    __slots__ = ()


class Json(FieldType):
    """Any JSON. Text is parsed."""

    name = "json"
    operators: ClassVar[Mapping[str, str]] = {}

    def cast(self, raw: Any) -> Any:
        # The standard library's, because orjson reads a huge integer as a float.
        try:
            if isinstance(raw, str | bytes) and not isinstance(raw, JsonString):
                require_within(len(raw), None, 8 * MAX_JSON_BYTES, "bytes")
                raw = json.loads(raw)
            text = self.format(raw)
            require_fits("the value", text, MAX_JSON_BYTES)
            if json.loads(text) != raw:
                raise ValueError("holds something that JSON would alter, such as a tuple")
        except (TypeError, RecursionError, json.JSONDecodeError) as error:
            raise ValueError(f"is not JSON: {error}") from None
        return raw

    def cells(self, value: Any) -> Cells:
        return {"": Opaque(self.format(value))}

    def assemble(self, cells: Mapping[str, list[Any]]) -> Any:
        [text] = cells[""]
        value = json.loads(text)
        return JsonString(value) if isinstance(value, str) else value

    def format(self, value: Any) -> str:
        return json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
