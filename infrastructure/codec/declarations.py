"""What earlier versions of the code declared for a type, which its events do not say.

An event that lacks a field gets the field's default. That is right if the field is new. It is wrong
if the default has changed since, or if the event has the value under the field's former name. Only
a memory of the earlier code tells these apart, so the store keeps one.
"""

from dataclasses import dataclass, field

import orjson
from pydantic import BaseModel

from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.events import Event, topic
from erstwhile.infrastructure.codec.defaults import FieldHistory, described_defaults

DECLARED = "declared "
"""What the name of a type's note in the store starts with."""

_STATE = ""


@dataclass
class DeclaredFields:
    """Those of a type, or of one version of an event, at every depth.

    `defaults` has each field that there has ever been, with the first default that it was given.
    `replaced` has, for a field, those that were removed beside it when it was added, and those
    that its class lacks of a class whose place it may have taken.
    """

    latest: list[str] = field(default_factory=list)
    defaults: dict[str, str | None] = field(default_factory=dict)
    replaced: dict[str, list[str]] = field(default_factory=dict)

    def add(self, model: type[BaseModel]) -> None:
        """Take in one more version of the code."""
        now = described_defaults(model)
        before, after = ({_holder(name) for name in names} for names in (self.latest, now))
        gone, new = before - after, after - before
        for name, default in now.items():
            holder, is_new = _holder(name), name not in self.defaults
            # A nested class that comes or goes may have changed places with any other.
            kin = (before if holder in new else gone) - {""} if holder else set()
            if is_new:
                kin.add(holder)
            formers = self.replaced.get(name, [])
            for old in (each for each in self.latest if _holder(each) in kin):
                moved = holder + old.removeprefix(_holder(old))
                if moved not in now:
                    formers = [*formers, old, *self.replaced.get(old, ())]
                elif moved == name and is_new and _holder(old) in gone:
                    formers = [*formers, *self.replaced.get(old, ())]
                    default = self.defaults[old] or default
            if formers:
                self.replaced[name] = list(dict.fromkeys(formers))
            self.defaults[name] = self.defaults.get(name) or default
        self.latest = list(now)


@dataclass
class Declarations:
    """One type's note. That of a former name says only what the type is `stored_as`."""

    stored_as: str | None = None
    fields: dict[str, DeclaredFields] = field(default_factory=dict)

    @classmethod
    def parse(cls, note: str | None) -> "Declarations":
        """From the store."""
        data = orjson.loads(note or "{}")
        fields = {name: DeclaredFields(**each) for name, each in data.get("fields", {}).items()}
        return cls(data.get("stored_as"), fields)

    def note(self) -> str:
        """For the store."""
        return orjson.dumps(self).decode()

    def add(self, cls: type[Aggregate]) -> "Declarations":
        """Take in one more version of the code."""
        self.stored_as = None
        self.fields.setdefault(_STATE, DeclaredFields()).add(cls)
        for event in cls.lifecycle.events:
            topic = self._topic(event, event.__version__)
            self.fields.setdefault(topic, DeclaredFields()).add(event)
        return self

    def of_state(self) -> FieldHistory:
        """What has become of the type's own fields. Their defaults are free to change."""
        return FieldHistory({}, self.fields[_STATE].replaced)

    def of_event(self, event: type[Event], version: int) -> FieldHistory:
        """What has become of the fields of an event that was stored at some version."""
        defaults: dict[str, str] = {}
        replaced: dict[str, list[str]] = {}
        for later in range(event.__version__, version - 1, -1):
            fields = self.fields.get(self._topic(event, later), DeclaredFields())
            defaults |= {name: was for name, was in fields.defaults.items() if was}
            # An event refuses an unknown field of its own anyway. A nested model ignores one.
            replaced |= {name: old for name, old in fields.replaced.items() if _holder(name)}
        return FieldHistory(defaults, replaced)

    def _topic(self, event: type[Event], version: int) -> str:
        """A renamed event goes on under the name that is known."""
        topics = [topic(name, version) for name in (event.__stored_name__, *event.__aliases__)]
        return next((each for each in topics if each in self.fields), topics[0])


def _holder(name: str) -> str:
    holder, _, _ = name.rpartition(".")
    return holder
