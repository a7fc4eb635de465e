"""What a store's URL means, and how it may be shown."""

import re
from typing import NamedTuple
from urllib.parse import unquote

from erstwhile.domain.errors import InvalidInput

_SCHEMES = ("postgres://", "postgresql://")
_OUR_KEYWORDS = {"pgbouncer", "schema", "role"}
_IN_AUTHORITY = re.compile(r":/+[^:/@]*:(.*)@", re.DOTALL)
# In a URL a value ends at &, and in a connection string at a space that is not escaped.
_AS_OPTION = re.compile(
    r"(?:(?<=[?&])|(?<=[?&]ssl))password=([^&]*)|password\s*=\s*('(?:\\.|[^'])*'?|(?:\\.|\S)*)",
    re.IGNORECASE,
)
_IN_CONNECTION_STRING = re.compile(r"\w+\s*=\s*(?:'(?:\\.|[^'])*'|(?:\\.|\S)*)|\S+")


def is_postgres(url: str) -> bool:
    """Whether `url` is a libpq URL, or `keyword=value` pairs with a keyword that libpq knows."""
    if not re.match(r"\s*\w+\s*=", url):
        return url.startswith(_SCHEMES)
    from psycopg.pq import Conninfo

    # One is enough: a misspelt keyword must get an error, and not a file named with a password.
    keywords = _OUR_KEYWORDS | {option.keyword.decode() for option in Conninfo.get_defaults()}
    return not keywords.isdisjoint(re.findall(r"(?<!\S)(\w+)\s*=", url))


def hide_passwords(text: str, url: str | None = None) -> str:
    """`text` without the passwords of `url`, or where it is itself a URL, without its own."""
    if url is None:
        text = _AS_OPTION.sub("password=***", text)
        return _IN_AUTHORITY.sub(lambda m: m[0][: m.start(1) - m.start()] + "***@", text)
    for password in (*_IN_AUTHORITY.findall(url), *map("".join, _AS_OPTION.findall(url))):
        # libpq takes the pieces of a password with an unescaped @ or / for a host or a port.
        pieces = re.split(r"[@/?:]", password) if re.search(r"[@/]", password) else []
        for secret in filter(None, (password, unquote(password), *pieces)):
            text = re.sub(rf"(?<![A-Za-z0-9]){re.escape(secret)}(?![A-Za-z0-9])", "***", text)
    return text


class PostgresUrl(NamedTuple):
    """A URL as libpq takes it, and the options that are our own."""

    libpq: str
    is_pooled: bool
    schema: str | None
    role: str | None


def with_our_options(url: str) -> PostgresUrl:
    """Take `pgbouncer=true`, `schema=NAME` and `role=NAME` out of a URL or a connection string.

    libpq refuses keywords that it does not know, so the rest is left to it exactly as written.
    `urlsplit` cannot do that: it refuses `[` in a password, and rewrites `postgresql:///db`.
    """
    is_url = url.startswith(_SCHEMES)
    start, mark, options = url.partition("?") if is_url else ("", "", url)
    given = options.split("&") if is_url else _IN_CONNECTION_STRING.findall(options)
    kept, ours = [], {}
    for option in given:
        name, _, value = (part.strip() for part in option.partition("="))
        if name in _OUR_KEYWORDS:
            ours[name] = unquote(value) if is_url else _unquoted(name, value)
        else:
            kept.append(option)
    schema, pgbouncer = ours.get("schema"), ours.get("pgbouncer", "false")
    if pgbouncer not in ("true", "false"):
        raise InvalidInput("pgbouncer= takes true or false")
    if schema is not None and (
        not 0 < len(schema.encode(errors="replace")) <= 63 or "\0" in schema
    ):
        raise InvalidInput("the name of a schema has 1 to 63 bytes")
    if schema == "$user":
        raise InvalidInput("schema= takes a schema's own name, and not $user")
    if ours:
        rest = ("&" if is_url else " ").join(kept)
        url = f"{start}{mark}{rest}" if rest else start
    return PostgresUrl(url, is_pooled=pgbouncer == "true", schema=schema, role=ours.get("role"))


def _unquoted(name: str, value: str) -> str:
    """A value of a connection string, as libpq would read it under a keyword of its own."""
    from psycopg import ProgrammingError
    from psycopg.conninfo import conninfo_to_dict

    try:
        return str(conninfo_to_dict(f"dbname={value}")["dbname"])
    except (ProgrammingError, UnicodeError):
        raise InvalidInput(f"the value of {name}= has an unclosed quote, or is not text") from None
