"""Export and restore: a store, or one tenant of it, as a file."""

import logging
import re
from base64 import b64decode, b64encode
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, NamedTuple

from erstwhile.core.parts import Parts
from erstwhile.domain.errors import InvalidInput, ProjectionFailed, RebuildRequired
from erstwhile.domain.values.catalogue import Catalogue
from erstwhile.domain.values.values import Values
from erstwhile.domain.webhooks import Webhook
from erstwhile.infrastructure import archive, log, outbox
from erstwhile.infrastructure.archive import Line
from erstwhile.infrastructure.batch import Row
from erstwhile.infrastructure.blobs import BlobStore
from erstwhile.infrastructure.outbox import Entry
from erstwhile.infrastructure.schema import ATTEMPTS, EVENTS, OUTBOX, SECRETS
from erstwhile.projections import placeholders
from erstwhile.projections.targets import States, fill
from erstwhile.services.webhooks import FOLLOWER

logger = logging.getLogger("erstwhile")
_DIGEST = re.compile(r'"digest\.t:([0-9a-f]{64})"')
_TABLES = {"delivery": OUTBOX, "attempt": ATTEMPTS, "secret": SECRETS}
_BYTES_AT_ONCE = 2**22


class Restored(NamedTuple):
    """`unknown` are the types that this engine lacks, whose state is due for a rebuild."""

    events: int
    unknown: list[str]


def export(parts: Parts, blobs: BlobStore, file: IO[bytes], secrets: bool) -> None:
    """As `Engine.export`."""
    scope = parts.ambient.scope()
    if scope.workspace:
        raise InvalidInput("an export is of a whole tenant, or of the store: leave the workspace")
    with parts.store.consistent():
        archive.write(file, scope.tenant or None, _lines(parts, blobs, scope.tenant, secrets))


def _lines(parts: Parts, blobs: BlobStore, tenant: str, secrets: bool) -> Iterator[Line]:
    store, reached, newest = parts.store, 0, log.position(parts.store)
    attachments, webhooks = set[tuple[str, str]](), set[str]()
    while reached < newest:
        rows, reached = log.batch(store, None, reached, newest)
        for row in rows:
            # A tenant's values cannot be read without the global definitions.
            if not tenant or row[5] == tenant or row[4:6] == (Catalogue.__stored_name__, ""):
                yield archive.event_line(row)
                if row[4] == Values.__stored_name__:
                    attachments.update((row[5], digest) for digest in _DIGEST.findall(row[10]))
                if row[4] == Webhook.__stored_name__:
                    webhooks.add(row[6])
    for owner, digest in sorted(attachments):
        if (content := blobs.get(owner, digest)) is None:
            logger.warning("the attachment %s is missing, so the export lacks it", digest)
            continue
        encoded = b64encode(content).decode()
        yield {"kind": "attachment", "tenant": owner, "digest": digest, "content": encoded}
    for entry in map(Entry._make, store.scan(OUTBOX)):
        if not tenant or log.at_positions(store, [entry.position])[entry.position][5] == tenant:
            # No worker of the new store holds it.
            free = entry._replace(lease=0, due=outbox.AT_ONCE) if entry.lease else entry
            yield {"kind": "delivery", **free._asdict()}
    for kind in ("attempt", "secret") if secrets else ("attempt",):
        for row in store.scan(table := _TABLES[kind]):
            if row[0] in webhooks:
                yield {"kind": kind, **dict(zip(table.columns, row, strict=True))}
    if webhooks and (queued := store.setting(FOLLOWER)):
        yield {"kind": "webhooks", "position": int(queued)}


def restore(parts: Parts, blobs: BlobStore, file: IO[bytes]) -> Restored:
    """As `Engine.restore`."""
    store, codecs = parts.store, parts.registry.by_name
    archive.check(file)
    with store.locked():
        if log.position(store):
            raise InvalidInput(f"{store.label} already has events: restore into an empty store")
        try:
            events = _load(parts, blobs, file)
        except (KeyError, TypeError, ValueError) as error:
            raise InvalidInput(f"the export has a malformed line: {error}") from None
        parts.registry.adopt(log.types(store))
        newest, states = log.position(store), States(codecs, store, store)
        fill(states, store, newest)
        states.announce()
        unknown = sorted(set(log.types(store)) - set(codecs))
        for type in unknown:
            placeholders.fill(store, type)
        # A tenant's export may end before the point that the webhooks had reached.
        if queued := store.setting(FOLLOWER):
            store.set_setting(FOLLOWER, str(min(int(queued), newest)))
    for live in parts.projections.values():
        with suppress(ProjectionFailed, RebuildRequired):  # `status` shows these.
            live.catch_up(newest)
    return Restored(events, unknown)


def _load(parts: Parts, blobs: BlobStore, file: IO[bytes]) -> int:
    store, events, size = parts.store, 0, 0
    rows: list[Row] = []
    for line in archive.read(file):
        match line["kind"]:
            case "event":
                rows.append(archive.event_row(line))
                events, size = events + 1, size + len(line["data"]) + 2000
                if size > _BYTES_AT_ONCE:
                    store.insert(EVENTS, rows)
                    rows, size = [], 0
            case "attachment":
                blobs.put(line["tenant"], line["digest"], b64decode(line["content"]))
            case "webhooks":
                store.set_setting(FOLLOWER, str(line["position"]))
            case kind:
                store.upsert(_TABLES[kind], [tuple(line[name] for name in _TABLES[kind].columns)])
    store.insert(EVENTS, rows)
    return events
