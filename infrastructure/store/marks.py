"""What any version of the code has marked, for code that does not know: `Personal` fields, and
the teams whose roles restrict something. No mark is ever forgotten.
"""

from collections.abc import Collection
from hashlib import sha256

from erstwhile.domain.erasure.erasures import KnownMark
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.schema import META

_NOTE = "personal "
_GUARDED = "guarded "


def known(store: Store) -> list[KnownMark]:
    """All of them, in an order that stays."""
    return [
        KnownMark.model_validate_json(text) for _, text in sorted(store.settings(_NOTE).items())
    ]


def remember(store: Store, marks: Collection[KnownMark]) -> None:
    """It writes only if one is new. A mark keeps the replacement that it had first."""
    had = store.settings(_NOTE) if marks else {}
    new = {name: mark for mark in marks if (name := _name(mark)) not in had}
    if new:
        with store.locked("marks"):
            store.upsert(META, [(_NOTE + name, new[name].model_dump_json()) for name in new])


def guarded(store: Store) -> set[str]:
    """The types whose teams are guarded. As in a `Target`, "" is for tenants and workspaces."""
    return set(store.settings(_GUARDED))


def remember_guarded(store: Store, types: Collection[str]) -> None:
    """It writes only if one is new."""
    if new := sorted(set(types) - guarded(store)):
        with store.locked("marks"):
            store.upsert(META, [(_GUARDED + type, "") for type in new])


def _name(mark: KnownMark) -> str:
    place = mark.model_dump_json(exclude={"replacement", "default"})
    return sha256(place.encode()).hexdigest()[:32]
