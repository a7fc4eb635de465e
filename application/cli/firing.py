"""Commands that fire an event, or say whether it may fire."""

from typing import Annotated

from typer import Argument, Option

from erstwhile.cli.options import Id, Shared, TypeName
from erstwhile.cli.output import note, print_json, print_table, say
from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.model.actors import SYSTEM, Actor
from erstwhile.parsing import require_fireable, typed_event
from erstwhile.presenting.views import explanation_view, record_view

Who = Annotated[str | None, Option(help="Who is acting.")]
AsSystem = Annotated[bool, Option("--as-system", help="Act as SYSTEM, which needs no role.")]


def fire(
    shared: Shared,
    type: TypeName,
    id: Id,
    event: Annotated[str, Argument(metavar="EVENT", help="The event's stored name.")],
    data: Annotated[str, Option(metavar="JSON", help="The event's fields.")] = "{}",
    actor: Who = None,
    as_system: AsSystem = False,
    key: Annotated[str | None, Option(help="Makes a repeat of this command harmless.")] = None,
    expected_version: Annotated[int | None, Option(min=0, help="Only at this version.")] = None,
) -> None:
    """Fire an event, under the lifecycle's guards and roles."""
    with shared.engine() as engine:
        require_fireable(cls := shared.type(engine, type))
        fired, who = typed_event(cls.lifecycle.event(event), data), _actor(actor, as_system)
        record = engine.fire(cls, id, fired, actor=who, key=key, expected_version=expected_version)
    if shared.tenant is not None and record.tenant is None:
        note(f"note: {type} is not scoped, so every tenant shares this record")
    if shared.json:
        return print_json(record_view(record))
    say(f"{type} {id}: version {record.version}, {record.state}")


def explain(
    shared: Shared,
    type: TypeName,
    id: Id,
    event: Annotated[str | None, Argument(metavar="[EVENT]", help="By default, each.")] = None,
    data: Annotated[str | None, Option(metavar="JSON", help="The event's fields.")] = None,
    actor: Who = None,
    as_system: AsSystem = False,
) -> int:
    """Say which events may fire, and why not. With EVENT, exit with 1 if it is refused."""
    if data is not None and event is None:
        raise InvalidInput("--data needs an EVENT")
    with shared.engine() as engine:
        cls, who = shared.type(engine, type), _actor(actor, as_system)
        kinds = list(cls.lifecycle.events) if event is None else [cls.lifecycle.event(event)]
        found = [
            engine.explain(cls, id, kind if data is None else typed_event(kind, data), actor=who)
            for kind in kinds
        ]
    if shared.json:
        print_json(explanation_view(found[0]) if event else map(explanation_view, found))
    else:
        rows = []
        for each in found:
            verdict = "depends on its data" if each.undecided else "yes" if each.allowed else "no"
            failed = [f"{g.name}: {g.reason}" for g in each.guards if g.passed is False]
            rows.append((each.name, verdict, "; ".join(failed) or each.reason or ""))
        print_table(["event", "may fire", "why not"], rows)
    return 1 if event and not found[0].allowed else 0


def _actor(actor: str | None, as_system: bool) -> Actor | None:
    if as_system and actor is not None:
        raise InvalidInput("give --actor or --as-system, not both")
    return SYSTEM if as_system else actor
