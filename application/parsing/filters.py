"""Reads a filter such as `age > 30 and not city contains port`."""

import re
from collections import deque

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


def parse_filter(text: str) -> Where:
    """A filter from text, or from JSON. Operands stay text, for the field's type to cast."""
    if not text.strip():
        return []
    if text.lstrip().startswith(("{", "[")):
        try:
            data: Where = orjson.loads(text)
        except ValueError as error:
            raise InvalidInput(f"the filter is not valid JSON: {error}") from None
        return data
    if _TOKEN.sub("", text).strip():
        raise InvalidInput(f"the filter {text!r} has a quote that is not closed")
    parser = _Parser(_TOKEN.findall(text))
    found = parser.parse_or(depth=0)
    if parser.tokens:
        raise InvalidInput(
            f"the filter: expected `and` or `or` before {parser.tokens[0]!r}; quote text "
            f"with spaces"
        )
    return found


class _Parser:
    """`tokens` are those not yet read. `not` binds tightest, then `and`, then `or`."""

    def __init__(self, tokens: list[str]) -> None:
        self.tokens = deque(tokens)

    def _accept(self, *words: str) -> bool:
        """Pass over the next token if it is one of `words`, and say whether it was."""
        if self.tokens and self.tokens[0].lower() in words:
            self.tokens.popleft()
            return True
        return False

    def _next_text(self, what: str) -> str:
        if not self.tokens:
            raise InvalidInput(f"the filter ends where {what} should come")
        token = self.tokens.popleft()
        return token[1:-1] if token.startswith(('"', "'")) else token

    def _expect(self, word: str) -> None:
        if not self._accept(word):
            raise InvalidInput(f"the filter: expected {word!r}")

    def parse_or(self, depth: int) -> Filter:
        found = self._parse_and(depth)
        while self._accept("or", "|"):
            found |= self._parse_and(depth)
        return found

    def _parse_and(self, depth: int) -> Filter:
        found = self._parse_term(depth)
        while self._accept("and", "&"):
            found &= self._parse_term(depth)
        return found

    def _parse_term(self, depth: int) -> Filter:
        if depth > MAX_DEPTH:
            raise LimitExceeded(f"a filter may be {MAX_DEPTH} levels deep")
        if self._accept("not", "~"):
            return ~self._parse_term(depth + 1)
        if self._accept("("):
            found = self.parse_or(depth + 1)
            self._expect(")")
            return found
        return self._parse_condition()

    def _parse_condition(self) -> Filter:
        name = self._next_text("a field")
        written = self._next_text("an operator").lower()
        operator = _SYMBOLS.get(written, written)
        if operator == "is":
            return self._parse_null_test(name)
        if operator in ("in", "is_in"):
            return Condition(name, "is_in", self._parse_list())
        if operator == "not":
            self._expect("in")
            return ~Condition(name, "is_in", self._parse_list())
        if operator in ("eq", "ne") and self._accept("null"):
            return Condition(name, operator, None)
        value = self._next_text("a value")
        if operator == "between":
            self._expect("and")
            return Condition(name, operator, (value, self._next_text("a value")))
        if operator == "all_eq":
            return Condition(name, operator, value.split(","))
        return Condition(name, operator, value)

    def _parse_list(self) -> list[str | None]:
        """The values of `(a, "b c", null)`."""
        if not self._accept("("):
            raise InvalidInput("the filter: `in` takes a list in brackets, such as (a, b)")
        values: list[str | None] = []
        while not self._accept(")"):
            self._split_at_commas()
            if not self.tokens:
                raise InvalidInput("the filter ends where the `)` of a list should come")
            if values and not self._accept(","):
                raise InvalidInput(
                    f"the filter: expected `,` or `)` before {self.tokens[0]!r}; quote text "
                    f"with spaces"
                )
            self._split_at_commas()
            if self._accept(",", "(", ")"):
                raise InvalidInput("the filter: a list lacks a value beside a comma or a bracket")
            values.append(None if self._accept("null") else self._next_text("a value"))
        return values

    def _split_at_commas(self) -> None:
        """Only in a list does a comma end a word. Elsewhere it is a part of the text."""
        if self.tokens and not self.tokens[0].startswith(('"', "'")):
            parts = re.findall(",|[^,]+", self.tokens.popleft())
            self.tokens.extendleft(reversed(parts))

    def _parse_null_test(self, name: str) -> Filter:
        negated = self._accept("not")
        include_missing = self._accept("empty")
        if not include_missing:
            self._expect("null")
        if negated:
            # A present value is neither null nor missing, so this is the complement of `is empty`.
            return Condition(name, "is_not_null")
        return Condition(name, "is_null", include_missing)
