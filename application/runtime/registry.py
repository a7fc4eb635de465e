"""The types that an engine knows, and the services through which the built-in ones are changed."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, Protocol

from erstwhile.domain.errors import DefinitionError, InvalidInput, UnreadableEvent, unknown
from erstwhile.domain.model.aggregate import A, Aggregate
from erstwhile.domain.model.events import Event
from erstwhile.domain.values.field_type import FieldType
from erstwhile.infrastructure.codec import fingerprint
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.codec.declarations import DECLARED, Declarations
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.base import Store
from erstwhile.projections.read_models.projection import Projection

RESERVED = "erstwhile."
SERVICE = object()
"""What the engine's own services show to `Writer.fire`."""


class ServiceHandler(Protocol):
    """A service that takes events from `fire` too, and puts them through its rules."""

    def fire(self, id: str, event: Event, expected_version: int | None) -> Aggregate:
        """Do what the event asks for, as the current actor."""

    def require(self, id: str, event: type[Event]) -> None:
        """In a transaction, refuse a current actor who lacks a role for it."""

    def roles(self, event: type[Event]) -> Collection[str]:
        """The roles that may fire it, or none if anyone may."""

    def creator(self) -> tuple[str, ...]:
        """The roles that a record's creator gets."""


def built_in_refusal(cls: type[Aggregate]) -> InvalidInput:
    """The error for an event that would go round a built-in type's service."""
    name = cls.__stored_name__.removeprefix(RESERVED)
    return InvalidInput(f"{name} is built in: change it through its own calls on the engine")


Declared = object
"""An aggregate, a projection or a field type. A list of several kinds is one of objects to mypy."""


class Registry:
    """Codecs by class and by stored name."""

    def __init__(self, types: Iterable[Declared], built_in: Iterable[type[Aggregate]]) -> None:
        if isinstance(types, type | str) or not isinstance(types, Iterable):
            raise DefinitionError(f"types must be a list of Aggregate classes, not {types!r}")
        self.by_name: dict[str, Codec[Any]] = {}
        owners: dict[tuple[str, str], type] = {}
        self.declared = list(dict.fromkeys(types))
        self.projections: list[Projection[Any]] = []
        self.field_types: list[type[FieldType]] = []
        for cls in self.declared:
            if isinstance(cls, type) and issubclass(cls, FieldType):
                self.field_types.append(cls)
                continue
            if isinstance(cls, Projection) or (
                isinstance(cls, type) and issubclass(cls, Projection)
            ):
                self.projections.append(cls() if isinstance(cls, type) else cls)
                continue
            if not (isinstance(cls, type) and issubclass(cls, Aggregate)):
                raise DefinitionError(
                    f"{cls!r} is not an Aggregate class, a projection or a field type"
                )
            self.by_name[cls.__stored_name__] = codec = Codec(cls)
            # Before any of its code has filled a cache. Its module may still be loading.
            fingerprint.of_type(cls, may_import=False)
            _ = codec.marks  # A replacement that does not fit is refused now, not at an erasure.
            events: list[tuple[str, Any]] = [("events", event) for event in cls.lifecycle.events]
            for kind, named in (("types", cls), *events):
                first = owners.setdefault((kind, named.__stored_name__), named)
                if first is not named:
                    raise DefinitionError(
                        f"two {kind} are stored as {named.__stored_name__!r}, from "
                        f"{first.__module__} and {named.__module__}: give one another name=..."
                    )
        # A built-in type gives way to the application's own of that name.
        self.service_handlers: dict[type[Aggregate], ServiceHandler | None] = {}
        for cls in built_in:
            if cls.__stored_name__.startswith(RESERVED):
                self.service_handlers[cls] = None
            if cls.__stored_name__ not in self.by_name:
                self.by_name[cls.__stored_name__] = Codec(cls)
        self._by_class = {codec.cls: codec for codec in self.by_name.values()}
        # The types that this code may not use, and why. They are kept so that `check` can say so.
        self.refused: dict[type[Aggregate], str] = {}
        self._adopt_now: Callable[[], object] | None = None

    def adopt_when_needed(self, open_store: Callable[[], object]) -> None:
        """For a store that opens late. A renamed type's name is not known before then."""
        self._adopt_now = open_store
        self._by_class = {cls: each for cls, each in self._by_class.items() if not cls.__aliases__}

    def service_handler(self, cls: type[Aggregate]) -> ServiceHandler:
        """The way in to one of the types in `service_handlers`, if its service has one."""
        service = self.service_handlers[cls]
        if service is None:
            raise built_in_refusal(cls)
        return service

    def recall(self, store: Store) -> None:
        """Fit the application's types to what the store has of other versions of its code."""
        notes = {name: Declarations.parse(note) for name, note in store.settings(DECLARED).items()}
        own = [codec for codec in self.by_name.values() if codec.cls in self.declared]
        if any(codec.cls.__aliases__ for codec in own) or any(n.stored_as for n in notes.values()):
            stored = log.types(store)
            for codec in own:
                self._rename(codec, stored, notes)
        tenants = log.tenants_at_the_ends(store, [codec.name for codec in own])
        for codec in own:
            codec.recall(notes.get(codec.name) or Declarations())
            self._by_class[codec.cls] = codec
            if problem := codec.hides(tenants[codec.name]):
                self.refused[codec.cls] = problem
                del self._by_class[codec.cls]

    def _rename(
        self, codec: Codec[Any], stored: list[str], notes: Mapping[str, Declarations]
    ) -> None:
        """A renamed type goes on under the name that has events, or else that was used first.

        So does its old code, if the new code came first.
        """
        names = [codec.cls.__stored_name__, *codec.cls.__aliases__]
        used = [name for name in names if name in stored]
        if len(used) > 1 or any(self.by_name.get(name, codec) is not codec for name in names):
            raise DefinitionError(f"an alias of {codec.name} is in use as a type of its own")
        noted = [notes[name].stored_as or name for name in names if name in notes]
        free = [name for name in noted if self.by_name.get(name, codec) is codec]
        del self.by_name[codec.name]
        codec.name = (used or free or names)[0]
        self.by_name[codec.name] = codec

    def __getitem__(self, cls: type[A]) -> Codec[A]:
        try:
            return self._by_class[cls]
        except (KeyError, TypeError):
            if isinstance(cls, type) and issubclass(cls, Aggregate) and cls in self.declared:
                if self._adopt_now:
                    self._adopt_now()
                if cls in self.refused:
                    raise DefinitionError(self.refused[cls]) from None
                return self._by_class[cls]
            raise DefinitionError(
                f"{getattr(cls, '__name__', repr(cls))} is not one of this engine's classes: "
                "list it in Engine(url, [...])"
            ) from None

    def names_of(self, cls: type[Aggregate]) -> set[str]:
        """Every name under which a type may be stored. The store need not be open."""
        known = cls if isinstance(cls, type) and cls in self.declared else self[cls].cls
        return {known.__stored_name__, *known.__aliases__}

    def named(self, name: str) -> Codec[Any]:
        """The codec of the type stored as `name`, or of the built-in one of that short name."""
        found = self.by_name.get(name) or self.by_name.get(RESERVED + name)
        for codec in self.by_name.values() if found is None else ():
            if name in (codec.cls.__stored_name__, *codec.cls.__aliases__):
                return codec
        if found is None:
            raise unknown("type", name, {known.removeprefix(RESERVED) for known in self.by_name})
        return found

    def stored(self, name: str) -> Codec[Any]:
        """The codec for a type that the log holds."""
        if name not in self.by_name:
            raise UnreadableEvent(
                f"the log holds the type {name!r}, which this engine does not have"
            )
        return self.by_name[name]
