"""Every command. To add one, write its function in its group's module and list it here."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import wraps
from importlib import metadata
from inspect import Parameter, Signature, signature
from typing import Annotated, Any

from typer import Exit, Typer

from erstwhile.cli import built_in_types, erasing, operating, reading, transferring, writing
from erstwhile.cli.options import flag

_Function = Callable[..., Any]

# Under each heading of --help: a command's name, its function, and an example of its arguments.
# The first parameter of a function receives the shared options.
COMMANDS: dict[str, list[tuple[str, _Function, str]]] = {
    "Read": [
        ("show", reading.show, "invoice inv-1 --at 2024-03-31"),
        ("history", reading.history, "invoice inv-1"),
        (
            "list",
            reading.list_records,
            "invoice --where 'total > 100' --order-by=-total --limit 20",
        ),
        ("counts", reading.counts, "invoice --at 2024-03-31"),
        ("summarize", reading.summarize, "invoice --by customer --sum total"),
        ("stuck", reading.stuck, "invoice --for 7d"),
        ("explain", reading.explain, "invoice inv-1 sent"),
        ("graph", reading.graph, "invoice --format dot"),
        ("console", reading.console, "--port 8000"),
    ],
    "Write": [
        ("fire", writing.fire, "invoice inv-1 sent --actor ada"),
        ("demo", writing.demo, ""),
    ],
    "Bring data in and out": [
        (
            "import-log",
            transferring.import_log,
            "tickets.csv --id Ticket --event Status --time When",
        ),
        (
            "import-values",
            transferring.import_values,
            "case costs.xlsx --id Ticket --field cost=decimal",
        ),
        ("adopt", transferring.adopt, "invoice invoices.csv --id Number --state Status"),
        ("export", transferring.export, "backup.jsonl.gz"),
        ("restore", transferring.restore, "backup.jsonl.gz --db new.db"),
    ],
    "Operate": [
        ("status", operating.status, ""),
        ("worker", operating.worker, "--concurrency 8"),
        ("rebuild", operating.rebuild, "revenue --workers 4"),
        ("skip", operating.skip, "revenue 1042 --reason 'a test order'"),
        ("check", operating.check, "--app shop:TYPES"),
        ("verify", operating.verify, ""),
        ("migrate", operating.migrate, "--db shop.db"),
        ("dead-letters list", operating.list_letters, ""),
        ("dead-letters retry", operating.retry_letters, "--all"),
        ("dead-letters discard", operating.discard_letters, "--all"),
    ],
    "Erase and prove": [
        ("erase", erasing.erase, "customer c-1 --reason 'request 42'"),
        ("erase-person", erasing.erase_person, "kim --reason 'request 42'"),
        ("erase-tenant", erasing.erase_tenant, "acme --reason 'contract ended'"),
        ("erase-again", erasing.erase_again, "erasures.json"),
        ("erasures list", erasing.list_erasures, "--json"),
        ("compact", erasing.compact, ""),
        ("seal", erasing.seal, ""),
        ("prove", erasing.prove, "invoice inv-1"),
        ("check-proof", erasing.check_proof, "proof.json"),
    ],
    "Built-in types": [
        ("fields list", built_in_types.list_fields, "invoice"),
        ("fields define", built_in_types.define_field, "invoice discount decimal"),
        ("fields export", built_in_types.export_fields, "invoice"),
        ("fields import", built_in_types.import_fields, "fields.json"),
        ("members list", built_in_types.list_members, "project p-1"),
        ("members pending", built_in_types.list_invitations, "project p-1"),
        ("members targets", built_in_types.list_targets, "ada"),
        ("members who-can", built_in_types.who_can, "invoice inv-1 sent"),
        ("runs list", built_in_types.list_runs, ""),
        ("runs show", built_in_types.show_run, "RUN_ID"),
        ("runs reconcile", built_in_types.reconcile_runs, ""),
    ],
}
# The words that start several commands, as in `erstwhile fields list`.
_FIRST_WORDS = {
    "dead-letters": "Deliveries that kept failing.",
    "erasures": "What has been erased.",
    "fields": "Custom fields.",
    "members": "Memberships and invitations.",
    "runs": "Operation runs.",
}


def build_app() -> Typer:
    """The program, with all of its commands."""
    app = Typer(
        help="Read and run an Erstwhile store.",
        callback=_own_options,
        pretty_exceptions_enable=False,
        epilog="Each command's --help has an example.",
    )
    groups: dict[str, Typer] = {}
    for heading, commands in COMMANDS.items():
        for name, function, example in commands:
            epilog = f"Example: erstwhile {name} {example}".strip()
            first, _, second = name.partition(" ")
            if second and first not in groups:
                groups[first] = Typer(help=_FIRST_WORDS[first])
                app.add_typer(groups[first], name=first, rich_help_panel=heading)
            if second:
                add = groups[first].command(second, epilog=epilog)
            else:
                add = app.command(name, epilog=epilog, rich_help_panel=heading)
            add(_with_option_groups(function))
    return app


def _print_version(is_wanted: bool) -> None:
    if is_wanted:
        print(f"erstwhile {metadata.version('erstwhile')}")
        raise Exit


def _own_options(
    version: Annotated[
        bool, flag("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


def _with_option_groups(function: _Function) -> _Function:
    """A parameter whose type is a dataclass, such as `Shared`, stands for an option for each field.

    So options that several commands take are declared once.
    """
    shared, *own = signature(function).parameters.values()
    groups: dict[str, Any] = {}
    parameters: list[Parameter] = []
    # The help lists the shared options last.
    for parameter in [*own, shared]:
        if is_dataclass(parameter.annotation):
            groups[parameter.name] = parameter.annotation
            parameters += signature(groups[parameter.name]).parameters.values()
        else:
            parameters.append(parameter)

    @wraps(function)
    def run(**given: Any) -> Any:
        for name, group in groups.items():
            options = {field.name: given.pop(field.name) for field in fields(group)}
            given[name] = group(**options)
        return function(**given)

    keywords = [parameter.replace(kind=Parameter.KEYWORD_ONLY) for parameter in parameters]
    run.__signature__ = Signature(keywords)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in keywords}
    return run
