"""Export and restore: a store, or one tenant of it, as a file."""

import os
from base64 import b64decode, b64encode
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from hashlib import sha256
from io import TextIOBase
from pathlib import Path
from typing import IO, Any, NamedTuple

from erstwhile.domain.erasure.erasures import KnownMark
from erstwhile.domain.errors import InvalidInput, NotFound, ProjectionFailed
from erstwhile.domain.values.catalogue import Catalogue
from erstwhile.domain.webhooks import Webhook
from erstwhile.infrastructure.codec.declarations import DECLARED, Declarations
from erstwhile.infrastructure.codec.erasing import with_extra
from erstwhile.infrastructure.files import exports
from erstwhile.infrastructure.files.exports import Line
from erstwhile.infrastructure.store import generations, log, marks, seals
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.batch import new_token
from erstwhile.infrastructure.store.blobs import BlobStore
from erstwhile.infrastructure.store.rows import (
    AT_ONCE,
    DISCARDED,
    Entry,
    EventRow,
    SealRow,
    SecretRow,
)
from erstwhile.infrastructure.store.schema import ATTEMPTS, EVENTS, OUTBOX, SEALS, SECRETS
from erstwhile.operations.erasing.attachments import digests_in
from erstwhile.operations.erasing.running import UNFINISHED, unfinished
from erstwhile.projections.read_models.running import RunningProjection
from erstwhile.projections.state.generations import StateGenerations
from erstwhile.runtime.call_context import CallContext
from erstwhile.runtime.registry import Registry
from erstwhile.webhooks.sending import CHECKPOINT

File = IO[bytes] | str | os.PathLike[str]
"""A path, or a file that is open in binary mode."""
_TABLES = {"attempt": ATTEMPTS, "secret": SECRETS}
_BYTES_AT_ONCE = 2**22
_BYTES_BESIDE_DATA = 2000


class Restored(NamedTuple):
    """`unknown` are the types that this engine lacks, whose own code builds their state."""

    events: int
    unknown: list[str]


@dataclass
class Backups:
    """One engine's exports and restores."""

    _store: Store
    _registry: Registry
    _call_context: CallContext
    _states: StateGenerations
    _projections: Mapping[str, RunningProjection[Any]]
    _blobs: BlobStore

    def export(self, file: File, secrets: bool) -> None:
        """As `Engine.export`."""
        scope = self._call_context.scope()
        if scope.workspace:
            raise InvalidInput(
                "an export is of a whole tenant, or of the store: leave the workspace"
            )
        if isinstance(file, str | os.PathLike):
            if _is_part_of_store(Path(file), self._store.url):
                raise InvalidInput(f"{file} is the store itself: name another file")
            with exports.created(Path(file)) as stream:
                return self.export(stream, secrets)
        if isinstance(file, TextIOBase) or not hasattr(file, "write"):
            raise InvalidInput("export takes a path, or a file that is open in binary mode")
        with self._store.consistent():
            exports.write(file, scope.tenant or None, self._lines(scope.tenant, secrets))

    def _lines(self, tenant: str, secrets: bool) -> Iterator[Line]:
        store = self._store
        attachments, webhooks = set[tuple[str, str]](), set[str]()
        if not tenant and (origin := store.setting(seals.ORIGIN)):
            yield {"kind": "origin", "name": origin}
        in_use = log.types(store)
        for type, note in sorted(store.settings(DECLARED).items()):
            if type in in_use:
                yield {"kind": "declared", "type": type, "note": note}
        for row, seal in seals.with_events(store, log.position(store)):
            # A tenant's values cannot be read without the global definitions.
            is_global_field = row.type == Catalogue.__stored_name__ and not row.tenant
            if tenant and is_global_field:
                # Who made them is none of the tenant's business.
                extra = with_extra(row.extra, actor=None, tenant=None)
                row, seal = row._replace(actor=None, metadata=None, key=None, extra=extra), None
            # An event that came through `eventsourcing` has no type. Only a seal needs it.
            if (row.type or seal) and (not tenant or row.tenant == tenant or is_global_field):
                if seal and (not tenant or seal.first_commitment):
                    yield exports.seal_line(row, seal)
                yield exports.event_line(row)
                attachments.update((row.tenant, digest) for digest in digests_in([row]))
                if row.type == Webhook.__stored_name__:
                    webhooks.add(row.id)
        yield from self._attachments(sorted(attachments))
        yield from self._deliveries(tenant)
        for kind in ("attempt", "secret") if secrets else ("attempt",):
            for values in store.scan(_TABLES[kind]):
                line = dict(zip(_TABLES[kind].columns, values, strict=True))
                if line["webhook"] in webhooks:
                    yield {"kind": kind, **line}
        if webhooks and (queued := store.setting(CHECKPOINT)):
            yield {"kind": "webhooks", "position": int(queued)}
        yield from ({"kind": "mark", **mark.model_dump()} for mark in marks.known(store))
        yield from ({"kind": "guarded", "type": type} for type in sorted(marks.guarded(store)))
        for job in unfinished(store):
            if not tenant or job.request.tenant == tenant:
                yield {"kind": "erasing", "erasure": job.request.erasure, "note": job.note()}

    def _attachments(self, wanted: list[tuple[str, str]]) -> Iterator[Line]:
        for tenant, digest in wanted:
            content = self._blobs.get(tenant, digest)
            if content is None or sha256(content).hexdigest() != digest:
                owner = f" of tenant {tenant!r}" if tenant else ""
                raise NotFound(
                    f"the attachment {digest}{owner} is missing or damaged, so an export would not "
                    "be whole: use the engine that has your blob store (--app), put the content "
                    "back, or erase the records that had it"
                )
            encoded = b64encode(content).decode()
            yield {"kind": "attachment", "tenant": tenant, "digest": digest, "content": encoded}

    def _deliveries(self, tenant: str) -> Iterator[Line]:
        for entry in map(Entry._make, self._store.scan(OUTBOX)):
            if tenant:
                [event] = log.at_positions(self._store, [entry.position]).values()
                if event.tenant != tenant:
                    continue
            # No worker of the new store holds it.
            free = entry._replace(lease=0, due=AT_ONCE) if entry.lease else entry
            line = free._asdict()
            del line["passed_over_by"]  # Its workers find out for themselves.
            yield {"kind": "delivery", **line}

    def restore(self, file: File) -> Restored:
        """As `Engine.restore`."""
        if isinstance(file, str | os.PathLike):
            with open(file, "rb") as stream:
                return self.restore(stream)
        if isinstance(file, TextIOBase) or not hasattr(file, "read"):
            raise InvalidInput("restore takes a path, or a file that is open in binary mode")
        with exports.rereadable(file) as source:
            return self._restore(source)

    def _restore(self, file: IO[bytes]) -> Restored:
        store, codecs = self._store, self._registry.by_name
        exports.check(file)
        with store.locked():
            if log.position(store):
                raise InvalidInput(f"{store.label} already has events: restore into an empty store")
            try:
                events = self._load(file)
            except (KeyError, TypeError, ValueError) as error:
                raise InvalidInput(f"the export has a malformed line: {error}") from None
            self._registry.recall(store)
            generations.set_all_behind(store, 0)
            newest = log.position(store)
            # A tenant's export may end before the point that the webhooks had reached.
            if queued := store.setting(CHECKPOINT):
                store.set_setting(CHECKPOINT, str(min(int(queued), newest)))
        self._derive(newest)
        return Restored(events, unknown=sorted(set(log.types(store)) - set(codecs)))

    def _derive(self, upto: int) -> None:
        """Build this code's rows now, so that the first requests need not."""
        while self._states.step(upto):
            pass
        for running in self._projections.values():
            with suppress(ProjectionFailed):  # `status` shows it.
                while running.step(upto):
                    pass

    def _load(self, file: IO[bytes]) -> int:
        store, events, size = self._store, 0, 0
        rows: list[EventRow] = []
        salts: list[SealRow] = []
        token, seal = new_token(), None
        for line in exports.read(file):
            match line["kind"]:
                case "origin":
                    store.set_setting(seals.ORIGIN, line["name"])
                case "declared":
                    declared = Declarations.parse(line["note"])
                    if codec := self._registry.by_name.get(line["type"]):
                        declared.add(codec.cls)
                    store.set_setting(DECLARED + line["type"], declared.note())
                case "seal":
                    seal = line
                case "event":
                    row = exports.event_row(line)
                    rows.append(row._replace(token=seal["token"] if seal else token))
                    salts += [exports.seal_row(row.position, seal)] if seal else []
                    seal = None
                    events += 1
                    size += (
                        len(line["data"])
                        + len(rows[-1].metadata or "")
                        + len(rows[-1].extra or "")
                        + _BYTES_BESIDE_DATA
                    )
                    if size > _BYTES_AT_ONCE:
                        store.insert(EVENTS, rows)
                        store.insert(SEALS, salts)
                        rows, salts, size = [], [], 0
                case "attachment":
                    self._blobs.put(line["tenant"], line["digest"], b64decode(line["content"]))
                case "webhooks":
                    store.set_setting(CHECKPOINT, str(line["position"]))
                case "mark":
                    marks.remember(store, [KnownMark.model_validate(line)])
                case "guarded":
                    marks.remember_guarded(store, [line["type"]])
                case "erasing":
                    store.set_setting(UNFINISHED + line["erasure"], line["note"])
                case "delivery":
                    entry = Entry(**{name: line[name] for name in Entry._fields if name in line})
                    # Format 1 kept such a row for a timer that was no longer wanted.
                    if entry.status != DISCARDED or entry.error:
                        store.upsert(OUTBOX, [entry])
                case "secret":
                    given = {name: line[name] for name in SecretRow._fields if name in line}
                    store.upsert(SECRETS, [SecretRow(**given)])
                case kind:
                    table = _TABLES[kind]
                    store.upsert(table, [tuple(line[name] for name in table.columns)])
        store.insert(EVENTS, rows)
        store.insert(SEALS, salts)
        return events


def _is_part_of_store(path: Path, url: str) -> bool:
    return str(path.resolve()) in (os.path.realpath(url) + end for end in ("", "-wal", "-shm"))
