"""Replays a record as an erasure would leave it, before anything is changed."""

from collections.abc import Iterator, Sequence
from typing import Any

import orjson

from erstwhile.domain.erasure.erasures import TOMBSTONE, KnownMark
from erstwhile.domain.erasure.personal import without_personal
from erstwhile.domain.errors import ErstwhileError, InvalidInput, StoreError, UnreadableEvent
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.checks import label
from erstwhile.domain.model.lifecycle import Keys
from erstwhile.infrastructure.codec import marks
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.codec.erasing import with_extra
from erstwhile.infrastructure.store.rows import EventRow
from erstwhile.operations.erasing.edits import Edit
from erstwhile.projections.state.fold import FoldedEvent, Replay


def replayed(codec: Codec[Any], edit: Edit) -> Edit:
    """The edit, with a note on each event that would claim a replacement.

    It is refused if the code cannot take what the edit leaves.
    """
    if edit.after[0].event == TOMBSTONE or not _matters_to_state(codec, edit):
        return edit
    try:
        before = list(_claims(codec, edit.before))
    except UnreadableEvent:
        return edit  # Only its actor changes, and it is no less readable for that.
    try:
        after = list(_claims(codec, edit.after))
        codec.stored(_last_state(codec, edit.after))
    except StoreError:
        raise
    except ErstwhileError as error:
        raise InvalidInput(
            f"nothing is erased, since a replacement does not do: {error}"
        ) from error
    events, held = [], frozenset[tuple[str, str]]()
    for event, had, has in zip(edit.after, before, after, strict=True):
        noted = set(map(tuple, orjson.loads(event.extra or "{}").get("unclaimed", ())))
        unclaimed = sorted(list(key) for key in has - held if key not in had or key in noted)
        events.append(event._replace(extra=with_extra(event.extra, unclaimed=unclaimed)))
        held = has
    return edit._replace(after=events)


def require_state_erased(codec: Codec[Any], edit: Edit, known: Sequence[KnownMark]) -> None:
    """Refuse to leave a value in a field that the record's class marks, and its events do not."""
    if any(event.erasure for event in edit.before):
        return  # Its fields may be made of replacements by now, in any way.
    try:
        before, after = (_last_state(codec, events) for events in (edit.before, edit.after))
    except UnreadableEvent:
        return  # `replayed` says why.
    own = [mark for mark in known if not mark.event and mark.path and not mark.within]
    data = after.model_dump(mode="json", by_alias=False, warnings=False) if own else {}
    replacements = [orjson.loads(mark.replacement) for mark in known]
    left = {mark.path[0] for mark in own if marks.is_left(data, mark, replacements)}
    for name, value in without_personal(after):
        is_left = name in left or value != getattr(after, name)
        if is_left and getattr(after, name) == getattr(before, name):
            raise InvalidInput(
                f"nothing is erased, since {label(codec.cls, after.id)} would keep its {name}: an "
                "erasure changes events, so mark the events' fields that it comes from"
            )


def _matters_to_state(codec: Codec[Any], edit: Edit) -> bool:
    return any(
        old.data != new.data or (codec.takes_stamp and old.actor != new.actor)
        for old, new in edit.changes()
    )


def _folded(codec: Codec[Any], events: list[EventRow]) -> Iterator[Aggregate]:
    fold = Replay(codec, events[0].record, events[0].workspace, None, out=None)
    for event in events:
        fold.feed([FoldedEvent(*(getattr(event, name) for name in FoldedEvent._fields))])
        yield fold.aggregate


def _claims(codec: Codec[Any], events: list[EventRow]) -> Iterator[Keys]:
    lifecycle = codec.lifecycle
    for aggregate in _folded(codec, events):
        keys = lifecycle.keys(aggregate) if lifecycle.claims else ()
        yield frozenset((name, str(key)) for name, key in keys if name in lifecycle.claims)


def _last_state(codec: Codec[Any], events: list[EventRow]) -> Aggregate:
    *_, last = _folded(codec, events)
    return last
