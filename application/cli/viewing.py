"""The `console` and `graph` commands."""

import socket
from dataclasses import replace
from typing import Annotated, Literal

from typer import Option

from erstwhile.cli.options import Shared, TypeName
from erstwhile.cli.output import note, print_json
from erstwhile.domain.errors import InvalidInput
from erstwhile.infrastructure.store.sqlite.store import MEMORY
from erstwhile.presenting import graphs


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
    verdict = access.ALL_TENANTS if shared.tenant is None else (shared.tenant, shared.workspace)
    authorize = access.standalone(
        {name.lower() for name in (host, *(allow_host or ()))}, token, verdict
    )
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    with shared.engine() as engine, socket.create_server((host, port), family=family) as listener:
        site = app.console(engine, authorize=authorize, zone=shared.zone())
        note(
            f"the console is at "
            f"http://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}/"
        )
        uvicorn.Server(uvicorn.Config(site, log_level="warning", proxy_headers=False)).run(
            [listener]
        )


def graph(
    shared: Shared, type: TypeName, format: Literal["mermaid", "dot", "json"] = "mermaid"
) -> None:
    """Print a lifecycle as a diagram. It needs no store."""
    with replace(shared, db=MEMORY).engine(create=True) as engine:
        found = graphs.declared(shared.type(engine, type).lifecycle)
    if shared.json or format == "json":
        print_json(
            found._asdict() | {"transitions": [edge._asdict() for edge in found.transitions]}
        )
    else:
        print(graphs.dot(found) if format == "dot" else graphs.mermaid(found))
