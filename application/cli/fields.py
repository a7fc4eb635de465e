"""Commands for custom fields."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from erstwhile.cli.firing import chosen_actor
from erstwhile.cli.options import At, KnownAt, Shared, TypeName, as_system_option
from erstwhile.cli.output import print_json, print_rows, say
from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.values.catalogue import OnDelete
from erstwhile.domain.values.field import Field
from erstwhile.values.editing import SETTINGS
from erstwhile.values.fields import OnConflict, default_from_text

_SHOWN = (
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


def _view(field: Field) -> dict[str, Any]:
    return {name: getattr(field, name) for name in _SHOWN}


def list_fields(shared: Shared, type: TypeName, at: At = None, known_at: KnownAt = None) -> None:
    """List the fields that hold in this scope."""
    with shared.engine() as engine:
        cls = shared.type(engine, type)
        fields = engine.fields.list(cls, at=shared.time(at), known_at=shared.time(known_at))
        print_rows(shared, map(_view, fields))


def define(
    shared: Shared,
    type: TypeName,
    name: Annotated[str, Argument(metavar="NAME")],
    field_type: Annotated[str, Argument(metavar="FIELD_TYPE", help="Such as text or integer.")],
    option: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="Such as min=0 or choices=a,b.")
    ] = None,
    label: str | None = None,
    required: Annotated[bool, Option("--required")] = False,
    default: str | None = None,
    section: str | None = None,
    on_delete: OnDelete = "destroy",
    personal: Annotated[bool, Option("--personal", help="`erase` empties it.")] = False,
    actor: str | None = None,
    as_system: Annotated[bool, as_system_option(verb="Define")] = False,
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
        return print_json(_view(field))
    say(f"defined {name} ({field_type})")


def _parse_option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals or name in ("cls", "type", "actor", "order", *SETTINGS):
        raise InvalidInput(f"--option takes NAME=VALUE of the field's type, not {text!r}")
    if name == "choices" or name.startswith("allowed_"):
        return name, _parse_json(value, name) if value.startswith("[") else value.split(",")
    return name, value


def _parse_json(text: str | bytes, what: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InvalidInput(f"{what} is not valid JSON: {error}") from None


def export(
    shared: Shared, types: Annotated[list[str] | None, Argument(metavar="[TYPE]...")] = None
) -> None:
    """Print this scope's own definitions as JSON."""
    with shared.engine() as engine:
        classes = [shared.type(engine, name) for name in types or ()]
        print(json.dumps(engine.fields.export(*classes), indent=2))


def import_fields(
    shared: Shared,
    file: Annotated[str, Argument(metavar="FILE", help="An export; - for standard input.")],
    on_conflict: OnConflict = "error",
    dry_run: Annotated[bool, Option("--dry-run", help="Only say what would happen.")] = False,
    actor: str | None = None,
    as_system: Annotated[bool, as_system_option(verb="Import")] = False,
) -> None:
    """Import definitions into this scope, all or none."""
    content = sys.stdin.buffer.read() if file == "-" else Path(file).read_bytes()
    data = _parse_json(content, file)
    with shared.engine(create=not dry_run) as engine:
        who = chosen_actor(actor, as_system)
        report = engine.fields.load(data, on_conflict=on_conflict, dry_run=dry_run, actor=who)
    print_rows(shared, (line._asdict() for line in report))
