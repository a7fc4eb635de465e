"""The `console` command."""

import socket
from typing import Annotated

from typer import Option

from erstwhile.cli.options import Shared
from erstwhile.cli.output import note
from erstwhile.console.grants import ALL_TENANTS
from erstwhile.domain.errors import InvalidInput


def console(
    shared: Shared,
    port: Annotated[int, Option(min=0, max=65535, help="0 takes any free one.")] = 8000,
    host: Annotated[str, Option(help="The address to listen on.")] = "127.0.0.1",
    token: Annotated[
        str | None, Option(envvar="ERSTWHILE_TOKEN", help="The password that visitors must give.")
    ] = None,
    allow_host: Annotated[list[str] | None, Option(help="Another name to answer to.")] = None,
) -> None:
    """Serve the read-only console."""
    try:
        import uvicorn

        from erstwhile.console import access, app
    except ImportError:
        raise InvalidInput(
            "the console needs the extra `console`: Starlette, Jinja and uvicorn"
        ) from None
    if not token and not access.is_loopback(host):
        raise InvalidInput(f"others could reach {host}, so it needs --token or ERSTWHILE_TOKEN")
    allowed = ALL_TENANTS if shared.tenant is None else (shared.tenant, shared.workspace)
    host_names = {name.lower() for name in (host, *(allow_host or ()))}
    authorize = access.standalone(host_names, token, allowed)
    is_ipv6 = ":" in host
    family = socket.AF_INET6 if is_ipv6 else socket.AF_INET
    with shared.engine() as engine, socket.create_server((host, port), family=family) as listener:
        site = app.console(engine, authorize=authorize, zone=shared.zone())
        url_host = f"[{host}]" if is_ipv6 else host
        _, bound_port, *_ = listener.getsockname()
        note(f"the console is at http://{url_host}:{bound_port}/")
        config = uvicorn.Config(site, log_level="warning", proxy_headers=False)
        uvicorn.Server(config).run([listener])
