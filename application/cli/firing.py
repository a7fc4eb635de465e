"""Commands that fire an event, or say whether it may fire."""

from typing import Annotated

from typer import Argument, Option

from erstwhile.cli.options import Id, Shared, TypeName, as_system_option
from erstwhile.cli.output import note, print_json, print_table, say
from erstwhile.domain.errors import InvalidInput
from erstwhile.domain.model.actors import SYSTEM, Actor
from erstwhile.domain.model.checks import Explanation
from erstwhile.parsing import parse_event, require_fireable
from erstwhile.presenting.views import explanation_view, record_view

ActorName = Annotated[str | None, Option(help="Who is acting.")]
AsSystem = Annotated[bool, as_system_option(verb="Act")]


def fire(
    shared: Shared,
    type: TypeName,
    id: Id,
    event: Annotated[str, Argument(metavar="EVENT", help="The event's stored name.")],
    data: Annotated[str, Option(metavar="JSON", help="The event's fields.")] = "{}",
    actor: ActorName = None,
    as_system: AsSystem = False,
    key: Annotated[str | None, Option(help="Makes a repeat of this command harmless.")] = None,
    expected_version: Annotated[int | None, Option(min=0, help="Only at this version.")] = None,
) -> None:
    """Fire an event, under the lifecycle's guards and roles."""
    with shared.engine() as engine:
        cls = shared.type(engine, type)
        require_fireable(cls)
        fired = parse_event(cls.lifecycle.event(event), data)
        who = chosen_actor(actor, as_system)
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
    actor: ActorName = None,
    as_system: AsSystem = False,
) -> int:
    """Say which events may fire, and why not. With EVENT, exit with 1 if it is refused."""
    if data is not None and event is None:
        raise InvalidInput("--data needs an EVENT")
    with shared.engine() as engine:
        cls = shared.type(engine, type)
        who = chosen_actor(actor, as_system)
        kinds = list(cls.lifecycle.events) if event is None else [cls.lifecycle.event(event)]
        explanations = []
        for kind in kinds:
            asked = kind if data is None else parse_event(kind, data)
            explanations.append(engine.explain(cls, id, asked, actor=who))
    if not shared.json:
        rows = [(each.name, _may_fire(each), _why_not(each)) for each in explanations]
        print_table(["event", "may fire", "why not"], rows)
    elif event:
        [explanation] = explanations
        print_json(explanation_view(explanation))
    else:
        print_json(map(explanation_view, explanations))
    refused = any(not each.allowed for each in explanations)
    return 1 if event and refused else 0


def _may_fire(explanation: Explanation) -> str:
    if explanation.undecided:
        return "depends on its data"
    return "yes" if explanation.allowed else "no"


def _why_not(explanation: Explanation) -> str:
    failed = [guard for guard in explanation.guards if guard.passed is False]
    if failed:
        return "; ".join(f"{guard.name}: {guard.reason}" for guard in failed)
    return explanation.reason or ""


def chosen_actor(actor: str | None, as_system: bool) -> Actor | None:
    """The actor that `--actor` and `--as-system` name."""
    if as_system and actor is not None:
        raise InvalidInput("give --actor or --as-system, not both")
    return SYSTEM if as_system else actor
