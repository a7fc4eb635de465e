"""Events, the record of one in the log, and both as JSON data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Annotated, Any, ClassVar, get_args

from pydantic import (
    BaseModel,
    ConfigDict,
    FutureDate,
    FutureDatetime,
    GetCoreSchemaHandler,
    SerializeAsAny,
    WithJsonSchema,
)
from pydantic_core import CoreSchema, core_schema

from erstwhile.domain.errors import DefinitionError
from erstwhile.domain.model.identity import Actor, ActorKind, stored_name

Upcaster = Callable[[dict[str, Any]], dict[str, Any]]
Audience = frozenset[str] | None
"""The tenants whose actors a reader may know of, with "" for no tenant. None stands for all."""
STORED = ConfigDict(
    extra="forbid", ser_json_bytes="base64", val_json_bytes="base64", validate_by_name=True
)


class Event(BaseModel):
    """Something that happened. Subclass it, with a field for each fact.

    The class takes `name` (its stored name), `aliases` (names that it had before), `version`, and
    `upcasters`, which map each earlier version to a function from its data to the next one's.
    """

    model_config = STORED | ConfigDict(frozen=True, validate_default=True)

    __stored_name__: ClassVar[str]
    __aliases__: ClassVar[tuple[str, ...]] = ()
    __version__: ClassVar[int] = 1
    __upcasters__: ClassVar[Mapping[int, Upcaster]] = {}

    def __init_subclass__(
        cls,
        *,
        name: str | None = None,
        aliases: Sequence[str] = (),
        version: int = 1,
        upcasters: Mapping[int, Upcaster] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init_subclass__(**kwargs)
        if name_class(cls, name, aliases):
            cls.__version__, cls.__upcasters__ = version, upcasters or {}
            given = set(cls.__upcasters__) if isinstance(cls.__upcasters__, Mapping) else None
            if type(version) is not int or version < 1 or given != set(range(1, version)):
                raise DefinitionError(
                    f"{cls.__name__} is at version {version!r}, so upcasters must map each earlier "
                    "version, and no other, to a function"
                )

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        require_storable(cls)

    def __for_others__(self) -> "Event":
        """As it is shown to a reader from whom its actor is hidden."""
        return self


def topic(name: str, version: int) -> str:
    """What the log calls one version of an event."""
    return name if version == 1 else f"{name}@{version}"


def name_class(cls: Any, given: str | None, aliases: Sequence[str]) -> bool:
    """Give a class its stored names, unless it is like `Box[int]`, which keeps those of `Box`."""
    if "[" in cls.__name__:
        return False
    cls.__stored_name__ = stored_name(cls.__name__, given)
    former = [aliases] if isinstance(aliases, str) else aliases
    cls.__aliases__ = tuple(stored_name(cls.__name__, alias) for alias in former)
    return True


def require_storable(cls: type[BaseModel]) -> None:
    """Refuse a class whose instances could not be read back, now or later."""
    if cls.__private_attributes__ or cls.model_config.get("extra") == "allow":
        raise DefinitionError(f"{cls.__name__}: all data must be in declared, public fields")
    for name, field in cls.model_fields.items():
        types = (field.annotation, *get_args(field.annotation))
        if FutureDate in types or FutureDatetime in types:
            raise DefinitionError(
                f"{cls.__name__}.{name} would be unreadable once its time has passed; use a guard"
            )


@dataclass(frozen=True, slots=True)
class Stamp:
    """When an event happened, and who fired it. An `apply` with a second parameter gets one."""

    at: datetime
    actor: Actor | None


@dataclass(frozen=True, slots=True)
class Record:
    """One event as the log holds it.

    `position`, `transaction` and `cause` are positions in the log. They, and `recorded_at`,
    are settled by the commit: until then the first two are 0.
    """

    type: str
    id: str
    tenant: str | None
    workspace: str | None
    version: int
    position: int
    name: str
    # With the fields of its own class, which pydantic would otherwise leave out.
    event: Annotated[SerializeAsAny[Event], WithJsonSchema({"type": "object"})]
    source: str | None
    target: str
    actor: Actor | None
    at: datetime
    recorded_at: datetime
    metadata: Mapping[str, Any]
    key: str | None
    transaction: int
    cause: int | None
    aggregate: Any = None  # the state after the event, for a projection that `needs_state`
    delivery_id: str | None = None  # for a deferred effect: the same at every attempt
    actor_kind: ActorKind = None
    fired_in: str | None = (
        None  # for a record of no tenant: the tenant whose actor or context it has
    )


def shown_to(audience: Audience, record: Record) -> Record:
    """An event as a reader gets it. Tenants share a record, but not who acted on it, or why."""
    if audience is None or (record.tenant or record.fired_in or "") in audience:
        return record
    kind: ActorKind = None if record.actor is None else "hidden"
    event = record.event.__for_others__()
    return replace(
        record, event=event, actor=None, actor_kind=kind, metadata={}, key=None, fired_in=None
    )


def event_view(record: Record) -> dict[str, Any]:
    """One event of a history."""
    return {
        "version": record.version,
        "position": record.position,
        "event": record.name,
        "source": record.source,
        "target": record.target,
        "actor": record.actor and str(record.actor),
        "at": record.at.isoformat(),
        "data": record.event.model_dump(mode="json"),
        **({"actor_kind": record.actor_kind} if record.actor_kind else {}),
    }


def sent_as(
    cls: type, shape: Any, convert: Callable[[Any], Any], handler: GetCoreSchemaHandler
) -> CoreSchema:
    """The schema of a class whose instances `convert` turns into a `shape`."""
    described = handler.generate_schema(shape)
    return core_schema.json_or_python_schema(
        json_schema=described,
        python_schema=core_schema.is_instance_schema(cls),
        serialization=core_schema.plain_serializer_function_ser_schema(
            convert, return_schema=described
        ),
    )
