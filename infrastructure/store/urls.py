"""What a store's URL means, and how it may be shown."""

import re
from urllib.parse import unquote

_POSTGRES = re.compile(
    r"postgres(ql)?://|\s*[a-z_]+\s*=\s*[^/]*$|(.*\s)?(host|dbname|password)\s*="
)
_IN_AUTHORITY = re.compile(r":/+[^:/@]*:(.*)@", re.DOTALL)
_AS_OPTION = re.compile(r"password\s*=\s*('(?:\\.|[^'])*'|[^&\s]*)")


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


def without_pgbouncer(url: str) -> tuple[str, bool]:
    """The URL as libpq takes it, and whether it had our own option `pgbouncer=true`."""
    rest, found = re.subn(r"(?<=[?&\s])pgbouncer=true(&|$|\s)", "", url)
    return rest.rstrip("?&") if found else url, bool(found)
