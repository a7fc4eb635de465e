"""What a store's URL means, and how it may be shown."""

import re
from typing import NamedTuple
from urllib.parse import unquote

from erstwhile.domain.errors import InvalidInput

_POSTGRES = re.compile(
    r"postgres(ql)?://|\s*[a-z_]+\s*=\s*[^/]*$|(.*\s)?(host|dbname|password)\s*="
)
_IN_AUTHORITY = re.compile(r":/+[^:/@]*:(.*)@", re.DOTALL)
_AS_OPTION = re.compile(r"password\s*=\s*('(?:\\.|[^'])*'|[^&\s]*)")
_IN_CONNECTION_STRING = re.compile(r"\w+\s*=\s*(?:'(?:\\.|[^'])*'|(?:\\.|\S)*)|\S+")


def is_postgres(url: str) -> bool:
    """Whether `url` is a libpq URL or connection string."""
    return _POSTGRES.match(url) is not None


def hide_passwords(text: str, url: str | None = None) -> str:
    """`text` without the passwords of `url`, or where it is itself a URL, without its own."""
    if url is None:
        text = _AS_OPTION.sub("password=***", text)
        return _IN_AUTHORITY.sub(lambda m: m[0][: m.start(1) - m.start()] + "***@", text)
    for password in (*_IN_AUTHORITY.findall(url), *_AS_OPTION.findall(url)):
        # libpq takes the pieces of a password with an unescaped @ or / for a host or a port.
        pieces = re.split(r"[@/?:]", password) if re.search(r"[@/]", password) else []
        for secret in filter(None, (password, unquote(password), *pieces)):
            text = re.sub(rf"(?<![A-Za-z0-9]){re.escape(secret)}(?![A-Za-z0-9])", "***", text)
    return text


class Options(NamedTuple):
    """A URL as libpq takes it, and the options that are our own."""

    libpq: str
    is_pooled: bool
    schema: str | None
    role: str | None


def with_our_options(url: str) -> Options:
    """Take `pgbouncer=true`, `schema=NAME` and `role=NAME` out of a URL or a connection string."""
    is_url = url.startswith(("postgres://", "postgresql://"))
    start, mark, options = url.partition("?") if is_url else ("", "", url)
    given = options.split("&") if is_url else _IN_CONNECTION_STRING.findall(options)
    kept, is_pooled, schema, role = [], False, None, None
    for option in given:
        name, _, value = (part.strip() for part in option.partition("="))
        text = unquote(value) if is_url else re.sub(r"^'|'$|\\(.)", r"\1", value)
        if (name, value) == ("pgbouncer", "true"):
            is_pooled = True
        elif name == "role":
            role = text
        elif name == "schema":
            schema = text
            if not 0 < len(schema.encode(errors="replace")) <= 63 or "\0" in schema:
                raise InvalidInput("the name of a schema has 1 to 63 bytes")
            if schema == "$user":
                raise InvalidInput("schema= takes a schema's own name, and not $user")
        else:
            kept.append(option)
    if len(kept) == len(given):
        return Options(url, is_pooled, schema, role)
    rest = ("&" if is_url else " ").join(kept)
    return Options(f"{start}{mark}{rest}" if rest else start, is_pooled, schema, role)
