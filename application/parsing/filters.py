"""Reads a filter such as `age > 30 and not city contains port`."""

import re

import orjson

from erstwhile.domain.errors import InvalidInput, LimitExceeded
from erstwhile.domain.model.filters import MAX_DEPTH, Condition, Filter, Where

_TOKEN = re.compile(r"""\s*("[^"]*"|'[^']*'|[<>=!]+|[()]|[^\s()<>=!"']+)""")
_SYMBOLS = {
    "=": "eq",
    "==": "eq",
    "!=": "ne",
    "<>": "ne",
    "<": "lt",
    "<=": "lte",
    ">": "gt",
    ">=": "gte",
}


def typed_filter(text: str) -> Where:
    """A filter from text, or from JSON. Operands stay text, for the field's type to cast."""
    if text.lstrip().startswith(("{", "[")):
        try:
            data: Where = orjson.loads(text)
        except ValueError as error:
            raise InvalidInput(f"the filter is not valid JSON: {error}") from None
        return data
    if _TOKEN.sub("", text).strip():
        raise InvalidInput(f"the filter {text!r} has a quote that is not closed")
    parser = _Parser(_TOKEN.findall(text))
    found = parser.either(0)
    if parser.tokens:
        raise InvalidInput(
            f"the filter: expected `and` or `or` before {parser.tokens[-1]!r}; quote text "
            f"with spaces"
        )
    return found


class _Parser:
    def __init__(self, tokens: list[str]) -> None:
        self.tokens = tokens[::-1]

    def _took(self, *words: str) -> bool:
        found = bool(self.tokens) and self.tokens[-1].lower() in words
        return found and bool(self.tokens.pop())

    def _text(self, what: str) -> str:
        if not self.tokens:
            raise InvalidInput(f"the filter ends where {what} should come")
        token = self.tokens.pop()
        return token[1:-1] if token[0] in "\"'" else token

    def _expect(self, word: str) -> None:
        if not self._took(word):
            raise InvalidInput(f"the filter: expected {word!r}")

    def either(self, depth: int) -> Filter:
        found = self._both(depth)
        while self._took("or", "|"):
            found |= self._both(depth)
        return found

    def _both(self, depth: int) -> Filter:
        found = self._one(depth)
        while self._took("and", "&"):
            found &= self._one(depth)
        return found

    def _one(self, depth: int) -> Filter:
        if depth > MAX_DEPTH:
            raise LimitExceeded(f"a filter may be {MAX_DEPTH} levels deep")
        if self._took("not", "~"):
            return ~self._one(depth + 1)
        if self._took("("):
            found = self.either(depth + 1)
            self._expect(")")
            return found
        name, op = self._text("a field"), self._text("an operator").lower()
        op = _SYMBOLS.get(op, op)
        if op == "is":
            negated, missing = self._took("not"), self._took("empty")
            if not missing:
                self._expect("null")
            return (
                Condition(name, "is_not_null") if negated else Condition(name, "is_null", missing)
            )
        if op in ("eq", "ne") and self._took("null"):
            return Condition(name, op, None)
        value = self._text("a value")
        if op == "between":
            self._expect("and")
            return Condition(name, op, (value, self._text("a value")))
        return Condition(name, op, value.split(",") if op == "all_eq" else value)
