"""The field type that holds a truth value."""

from typing import Any

from erstwhile.domain.values.field_type import (
    FieldType,
)

# The words for true and for false. The first row is what a field itself takes. The others are
# how people and spreadsheets fill a table, in the languages whose months are known too.
_WORDS = (
    ("true t yes on 1", "false f no off 0"),
    ("y", "n"),
    ("ja wahr waar", "nein falsch nee onwaar"),
    ("oui vrai", "non faux"),
    ("si sí sì sim verdadero vero verdadeiro", "não falso"),
)


def truth_of(text: str, *, any_language: bool = False) -> bool | None:
    """What a word says, or None if it is no word for true or false."""
    word = text.strip().lower()
    for true, false in _WORDS if any_language else _WORDS[:1]:
        if word in true.split():
            return True
        if word in false.split():
            return False
    return None


class Boolean(FieldType):
    """True or False, or one of the usual words for them."""

    name = "boolean"

    def cast(self, raw: Any) -> Any:
        if isinstance(raw, str | int) and (truth := truth_of(str(raw))) is not None:
            return truth
        raise ValueError("is not true or false")

    def format(self, value: bool) -> str:
        return str(value).lower()
