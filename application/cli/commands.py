"""Every command, by name. To add one, write its function and list it here."""

from importlib import metadata
from typing import Annotated

from typer import Exit, Option, Typer

from erstwhile.cli import (
    backups,
    console,
    dead_letters,
    demo,
    erasing,
    fields,
    firing,
    graph,
    helping,
    import_log,
    import_values,
    listing,
    members,
    operations,
    records,
    runs,
    sealing,
    status,
    summarize,
)
from erstwhile.cli.registering import add_commands, add_group

app = Typer(
    help="Read and run an Erstwhile store.",
    cls=helping.Group,
    pretty_exceptions_enable=False,
    epilog="Each command's --help has an example.",
)


def _print_version(is_wanted: bool) -> None:
    if is_wanted:
        print(f"erstwhile {metadata.version('erstwhile')}")
        raise Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


add_commands(
    app,
    {
        "show": records.show,
        "history": records.history,
        "counts": summarize.counts,
        "list": listing.list_records,
        "summarize": summarize.summarize,
        "fire": firing.fire,
        "explain": firing.explain,
        "import-log": import_log.import_log,
        "import-values": import_values.import_values,
        "adopt": import_log.adopt,
        "export": backups.export,
        "restore": backups.restore,
        "stuck": records.stuck,
        "status": status.status,
        "worker": operations.worker,
        "rebuild": operations.rebuild,
        "skip": operations.skip,
        "check": operations.check,
        "verify": operations.verify,
        "erase": erasing.erase,
        "erase-person": erasing.erase_person,
        "erase-tenant": erasing.erase_tenant,
        "erase-again": erasing.erase_again,
        "compact": erasing.compact,
        "seal": sealing.seal,
        "prove": sealing.prove,
        "check-proof": sealing.check_proof,
        "migrate": operations.migrate,
        "graph": graph.graph,
        "console": console.console,
        "demo": demo.demo,
    },
)
add_group(
    app,
    "fields",
    help="Custom fields.",
    commands={
        "list": fields.list_fields,
        "define": fields.define,
        "export": fields.export,
        "import": fields.import_fields,
    },
)
add_group(
    app,
    "runs",
    help="Operation runs.",
    commands={"list": runs.list_runs, "show": runs.show, "reconcile": runs.reconcile},
)
add_group(
    app,
    "members",
    help="Memberships and invitations.",
    commands={
        "list": members.list_members,
        "pending": members.pending,
        "targets": members.targets,
        "who-can": members.who_can,
    },
)
add_group(
    app,
    "dead-letters",
    help="Deliveries that kept failing.",
    commands={
        "list": dead_letters.list_letters,
        "retry": dead_letters.retry,
        "discard": dead_letters.discard,
    },
)
add_group(
    app,
    "erasures",
    help="What has been erased.",
    commands={"list": erasing.list_erasures},
)
