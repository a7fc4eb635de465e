"""The commands for custom fields, memberships and runs."""

import json
from typing import Annotated, Any

from typer import Argument, Option

from erstwhile.cli.options import (
    ActorName,
    AsSystem,
    At,
    Id,
    KnownAt,
    Limit,
    Shared,
    TypeName,
    chosen_actor,
    flag,
    text_of,
)
from erstwhile.cli.output import print_json, print_rows, print_table, say
from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.memberships.invitation import Invitation
from erstwhile.domain.memberships.membership import Membership
from erstwhile.domain.values.catalogue import OnDelete
from erstwhile.domain.values.field import Field
from erstwhile.engine import Engine
from erstwhile.memberships.listing import Grant
from erstwhile.memberships.team import Team
from erstwhile.presenting.views import flattened, run_view
from erstwhile.values.editing import SETTINGS
from erstwhile.values.fields import OnConflict, default_from_text

_FIELD_COLUMNS = (
    "name",
    "type",
    "label",
    "required",
    "default",
    "section",
    "options",
    "tenant",
    "workspace",
)


def _field_view(field: Field) -> dict[str, Any]:
    return {name: getattr(field, name) for name in _FIELD_COLUMNS}


def list_fields(shared: Shared, type: TypeName, at: At = None, known_at: KnownAt = None) -> None:
    """List the fields that hold in this scope."""
    with shared.engine() as engine:
        cls = shared.type(engine, type)
        fields = engine.fields.list(cls, at=shared.time(at), known_at=shared.time(known_at))
        print_rows(shared, map(_field_view, fields))


def define_field(
    shared: Shared,
    type: TypeName,
    name: Annotated[str, Argument(metavar="NAME")],
    field_type: Annotated[str, Argument(metavar="FIELD_TYPE", help="Such as text or integer.")],
    option: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Such as min=0 or choices=a,b.")
    ] = None,
    label: Annotated[str | None, Option(metavar="TEXT", help="What people see.")] = None,
    required: Annotated[bool, flag("--required", help="It may not be blank.")] = False,
    default: Annotated[
        str | None, Option(metavar="VALUE", help="For records that have none.")
    ] = None,
    section: Annotated[
        str | None, Option(metavar="NAME", help="The section that it is in.")
    ] = None,
    on_delete: OnDelete = "destroy",
    personal: Annotated[bool, flag("--personal", help="`erase` empties it.")] = False,
    actor: ActorName = None,
    as_system: AsSystem = False,
) -> None:
    """Define a field in this scope."""
    options: dict[str, Any] = dict(map(_parse_option, option or ()))
    options |= {
        "label": label,
        "required": required,
        "default": default_from_text(field_type, default),
        "section": section,
        "on_delete": on_delete,
        "personal": personal,
        "actor": chosen_actor(actor, as_system),
    }
    with shared.engine(create=True) as engine:
        field = engine.fields.define(shared.type(engine, type), name, field_type, **options)
    if shared.json:
        return print_json(_field_view(field))
    say(f"defined {name} ({field_type})")


def _parse_option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals or name in ("cls", "type", "actor", "order", *SETTINGS):
        raise InvalidInput(f"--option takes NAME=VALUE of the field's type, not {text!r}")
    if name == "choices" or name.startswith("allowed_"):
        return name, _parse_json(value, name) if value.startswith("[") else value.split(",")
    return name, value


def _parse_json(text: str, what: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InvalidInput(f"{what} is not valid JSON: {error}") from None


def export_fields(
    shared: Shared, types: Annotated[list[str] | None, Argument(metavar="TYPE")] = None
) -> None:
    """Print this scope's own definitions as JSON."""
    with shared.engine() as engine:
        classes = [shared.type(engine, name) for name in types or ()]
        print(json.dumps(engine.fields.export(*classes), indent=2))


def import_fields(
    shared: Shared,
    file: Annotated[str, Argument(metavar="FILE", help="An export; - for standard input.")],
    on_conflict: OnConflict = "error",
    dry_run: Annotated[bool, flag("--dry-run", help="Only say what would happen.")] = False,
    actor: ActorName = None,
    as_system: AsSystem = False,
) -> None:
    """Import definitions into this scope, all or none."""
    data = _parse_json(text_of(file), file)
    with shared.engine(create=not dry_run) as engine:
        who = chosen_actor(actor, as_system)
        report = engine.fields.load(data, on_conflict=on_conflict, dry_run=dry_run, actor=who)
    print_rows(shared, (line._asdict() for line in report))


OfType = Annotated[str | None, Argument(metavar="TYPE", help="With none, the tenant or workspace.")]
OfId = Annotated[str | None, Argument(metavar="ID", help="With none, the whole type.")]


def _team(shared: Shared, engine: Engine, type: str | None, id: str | None) -> Team:
    cls = None if type is None else shared.type(engine, type)
    return engine.memberships.of(cls, id)


def _membership_view(found: Membership) -> dict[str, Any]:
    return {"member": found.member, "roles": list(found.roles), "target": str(found.target)}


def _invitation_view(found: Invitation) -> dict[str, Any]:
    return {
        "id": found.id,
        "address": found.address,
        "roles": list(found.roles),
        "expires_at": found.expires_at,
    }


def _grant_view(grant: Grant) -> dict[str, Any]:
    granted_by = grant.granted_by and str(grant.granted_by)
    return vars(grant) | {"target": str(grant.target), "granted_by": granted_by}


def list_members(
    shared: Shared, type: OfType = None, id: OfId = None, at: At = None, known_at: KnownAt = None
) -> None:
    """List a target's members."""
    with shared.engine() as engine:
        team = _team(shared, engine, type, id)
        found = team.members(at=shared.time(at), known_at=shared.time(known_at))
    print_rows(shared, map(_membership_view, found))


def list_invitations(
    shared: Shared, type: OfType = None, id: OfId = None, at: At = None, known_at: KnownAt = None
) -> None:
    """List a target's open invitations, oldest first."""
    with shared.engine() as engine:
        team = _team(shared, engine, type, id)
        found = team.pending(at=shared.time(at), known_at=shared.time(known_at))
    print_rows(shared, map(_invitation_view, found))


def list_targets(
    shared: Shared,
    member: Annotated[str, Argument(metavar="MEMBER")],
    at: At = None,
    known_at: KnownAt = None,
) -> None:
    """List what someone is a member of."""
    with shared.engine() as engine:
        found = engine.memberships.targets(
            member, at=shared.time(at), known_at=shared.time(known_at)
        )
        print_rows(shared, map(_membership_view, found))


def who_can(
    shared: Shared,
    type: TypeName,
    id: Id,
    event: Annotated[str, Argument(metavar="EVENT")],
    at: At = None,
    known_at: KnownAt = None,
) -> None:
    """List who holds a role for an event on a record, and who gave it to them."""
    with shared.engine() as engine:
        cls = shared.type(engine, type)
        grants = engine.memberships.who_can(
            cls, id, cls.lifecycle.event(event), at=shared.time(at), known_at=shared.time(known_at)
        )
    print_rows(shared, map(_grant_view, grants))


_RUN_COLUMNS = ("id", "type", "status", "outcome", "display", "reason_code", "counts", "queued_at")


def list_runs(
    shared: Shared,
    type: Annotated[str | None, Option(metavar="NAME", help="Of this type.")] = None,
    status: Annotated[str | None, Option(metavar="NAME", help="In this status.")] = None,
    outcome: Annotated[str | None, Option(metavar="NAME", help="With this outcome.")] = None,
    freshness: Annotated[str | None, Option(metavar="NAME", help="Such as likely_stale.")] = None,
    limit: Limit = None,
) -> None:
    """List runs, newest first."""
    query: dict[str, Any] = {
        "type": type,
        "status": status,
        "outcome": outcome,
        "freshness": freshness,
    }
    with shared.engine() as engine:
        runs = engine.runs.list(**query, limit=limit)
        views = [run_view(run, engine.runs.freshness(run)) for run in runs]
    if not shared.json:
        views = [{name: view[name] for name in _RUN_COLUMNS} for view in views]
    print_rows(shared, views)


def show_run(shared: Shared, id: Id) -> None:
    """Show a run, with its freshness and its reasons."""
    with shared.engine() as engine:
        run = engine.runs.get(id)
        view = run_view(run, engine.runs.freshness(run))
    if shared.json:
        return print_json(view)
    rows = [(name, value) for name, value in flattened(view).items() if value not in (None, {}, [])]
    print_table(["field", "value"], rows)


def reconcile_runs(
    shared: Shared, dry_run: Annotated[bool, flag("--dry-run", help="Only list them.")] = False
) -> None:
    """End the runs that are stale."""
    with shared.engine() as engine:
        print_rows(shared, (run._asdict() for run in engine.runs.reconcile(dry_run=dry_run)))
