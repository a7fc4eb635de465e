"""The base class of every record type, how one is adopted, and how two of its states differ."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from inspect import Parameter
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, TypeVar

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from erstwhile.domain.errors import DefinitionError
from erstwhile.domain.model.events import STORED, Event, Stamp, name_class, require_storable
from erstwhile.domain.model.fields import (
    Indexes,
    annotations_of,
    indexes_from,
    require_indexable,
    signature_of,
)
from erstwhile.domain.model.identity import MAX_ID_BYTES
from erstwhile.domain.model.lifecycle import Lifecycle, Transition, names
from erstwhile.domain.model.storable import varies

ENGINE_FIELDS = ("id", "version", "state", "tenant", "workspace")


class Aggregate(BaseModel):
    """A record's state. Subclass it with fields, a `lifecycle` and an `apply` method.

    The class takes `name` (its stored name), `aliases` (names that it had before), `revision`
    (raise it when `apply` changes in a way that its own source and helpers do not show),
    `scoped` (True, False, or "optional" for the current scope if there is one), `field_types`
    (the only types that its custom fields may have) and `indexed` (the fields, and tuples of
    fields, that queries need indexes on).
    """

    model_config = STORED

    id: str = ""
    version: int = 0
    state: str = ""
    tenant: str | None = None
    workspace: str | None = None

    lifecycle: ClassVar[Lifecycle]
    __stored_name__: ClassVar[str]
    __aliases__: ClassVar[tuple[str, ...]] = ()
    __scoped__: ClassVar[bool | Literal["optional"]] = False
    __revision__: ClassVar[int] = 1
    __field_types__: ClassVar[tuple[str, ...] | None] = None
    __indexed__: ClassVar[Indexes] = ()
    __id_bytes__: ClassVar[int] = MAX_ID_BYTES

    if TYPE_CHECKING:
        # This lets a subclass's method take a stamp, or not.
        def apply(self, event: Event, *stamp: Any, **_: Any) -> None: ...

    else:

        def apply(self, event: Event, stamp: Stamp | None = None) -> None:
            """Change the fields to reflect `event`. It runs again on replay, so it never judges.

            For the event's time and actor, give your method the second parameter, with no default.
            """

        # pydantic's own costs more than a typical `apply`. A misspelt field is still caught,
        # when the state fails to read back.
        __setattr__ = object.__setattr__

    def __init_subclass__(
        cls,
        *,
        name: str | None = None,
        aliases: Sequence[str] = (),
        scoped: bool | Literal["optional"] | None = None,
        revision: int | None = None,
        field_types: Sequence[str] | None = None,
        indexed: Sequence[str | Sequence[str]] | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init_subclass__(**kwargs)
        name_class(cls, name, aliases)
        if scoped not in (None, True, False, "optional"):
            raise DefinitionError(f"{cls.__name__}: scoped is True, False or 'optional'")
        if scoped is not None:
            cls.__scoped__ = scoped
        if revision is not None:
            cls.__revision__ = revision
        if field_types is not None:
            cls.__field_types__ = names("a field type", field_types)
        if indexed is not None:
            cls.__indexed__ = indexes_from(cls.__name__, indexed)

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        if taken := set(ENGINE_FIELDS) & set(annotations_of(cls)):
            raise DefinitionError(f"{cls.__name__}.{min(taken)} is set by the engine; rename it")
        require_storable(cls)
        if cls.__indexed__ and cls.__pydantic_complete__:
            require_indexable(cls, cls.__indexed__)
        if any(isinstance(member, cached_property) for member in vars(cls).values()):
            raise DefinitionError(
                f"{cls.__name__}: a cached property would go stale; use @property"
            )
        if cls.model_config.get("validate_assignment"):
            cls.__setattr__ = _validating_setattr  # type: ignore[assignment]
        for name, field in cls.model_fields.items():
            if _varies(field):
                raise DefinitionError(
                    f"{cls.__name__}.{name} has a default that varies, so a replay would differ; "
                    "put the value in an event"
                )


def takes_stamp(cls: type[Aggregate]) -> bool:
    """Whether a type's `apply` needs a second argument."""
    outer = list(signature_of(cls.apply, follow_wrapped=False).parameters.values())
    if any(each.kind is Parameter.VAR_POSITIONAL for each in outer[:3]):
        # A decorator may pass its arguments on, and may as well supply one of its own.
        inner = signature_of(cls.apply).parameters.values()
        outer = [each for each in inner if each.name == "stamp" or "Stamp" in str(each.annotation)]
    else:
        outer = outer[2:3]
    positional = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
    return any(each.kind in positional and each.default is Parameter.empty for each in outer)


def _varies(field: FieldInfo) -> bool:
    factory: Any = field.default_factory
    return bool(factory) and not field.default_factory_takes_validated_data and varies(factory)


def _validating_setattr(self: BaseModel, name: str, value: object) -> None:
    """pydantic swaps the instance's dict when it validates, and a replay holds on to that dict."""
    fields = self.__dict__
    BaseModel.__setattr__(self, name, value)
    fields.update(self.__dict__)
    object.__setattr__(self, "__dict__", fields)


A = TypeVar("A", bound=Aggregate)


class Adopted(Event, name="erstwhile.adopted"):
    """A record was taken over in this state. `fields` are JSON data, and replace all it had."""

    state: str
    fields: dict[str, Any]


@lru_cache(maxsize=256)
def transition_to(state: str) -> Transition:
    """An adoption belongs to no lifecycle, and may lead to any of its states."""
    return Transition(Adopted, to=state)


class Change(NamedTuple):
    """A field's value at two moments."""

    before: Any
    after: Any


def fields(aggregate: Aggregate) -> dict[str, Any]:
    """The state and the type's own fields."""
    own = (name for name in type(aggregate).model_fields if name not in ENGINE_FIELDS)
    return {name: getattr(aggregate, name) for name in ("state", *own)}


def changes(before: Aggregate, after: Aggregate) -> dict[str, Change]:
    """The fields that differ."""
    old, new = fields(before), fields(after)
    return {name: Change(old[name], new[name]) for name in new if old[name] != new[name]}
