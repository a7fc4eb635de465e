"""Turns our SQL into what one store's server runs, whatever the session's search path."""

import re
from functools import lru_cache
from typing import NamedTuple

_TOKENS = re.compile(
    r"""'(?P<regclass>erstwhile_\w+)'::regclass
    | '(?:[^']|'')*' | "(?:[^"]|"")*"
    | (?<![:\w]):(?P<parameter>[a-z_]\w*)
    | (?<![.\w])(?P<ours>erstwhile_\w+)""",
    re.VERBOSE,
)


class Statement(NamedTuple):
    """SQL with numbered parameters, and their names in order."""

    sql: str
    parameters: list[str]


@lru_cache(maxsize=4096)
def in_schema(sql: str, schema: str) -> Statement:
    """Every bare name that starts with erstwhile_ gets the quoted `schema`.

    So write in double quotes a name that can have none, such as that of a new index.
    """
    parameters: list[str] = []

    def replacement(token: re.Match[str]) -> str:
        if name := token["parameter"]:
            if name not in parameters:
                parameters.append(name)
            return f"${parameters.index(name) + 1}"
        if name := token["regclass"]:
            return f"{literal(f'{schema}.{name}')}::regclass"
        return f"{schema}.{token[0]}" if token["ours"] else token[0]

    return Statement(_TOKENS.sub(replacement, sql), parameters)


def literal(text: str) -> str:
    """Text as SQL, which means the same under any setting of `standard_conforming_strings`."""
    return "E'{}'".format(text.replace("\\", "\\\\").replace("'", "''"))
