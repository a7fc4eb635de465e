"""Checks values and fires their events. Every write of a value comes through here."""

import json
import os
from collections.abc import Callable, Mapping
from datetime import datetime
from functools import partial
from typing import Any

from erstwhile.core import Core, Key, OpenTransaction
from erstwhile.domain.errors import InvalidInput, InvalidValue, NotFound, ScopeRequired, unknown
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.scope import Scope
from erstwhile.domain.model.times import Moment
from erstwhile.domain.values.cells import from_atoms
from erstwhile.domain.values.field import Rules, reasons
from erstwhile.domain.values.objects import MAX_FILE_BYTES, Upload
from erstwhile.domain.values.values import Slots, Values, ValuesChanged, values_id
from erstwhile.infrastructure.store.blobs import BlobStore, DatabaseBlobs
from erstwhile.values.definitions import Definitions

UNSET: Any = object()
# A caller may not drop a required value. An undo may, since it was missing before.
DROP: Any = object()
Plan = Callable[[str, Mapping[str, Rules], Slots], Mapping[str, Any]]
"""From a record's id, its fields and its slots, to the raw values to write by name."""


def values_key(type: str, tenant: str, id: str) -> Key:
    """The key of a record's values."""
    return Key(Values.__stored_name__, tenant, values_id(type, id))


class Site:
    """The domain's `Place`, for one write."""

    def __init__(self, core: Core, blobs: BlobStore, scope: Scope) -> None:
        self._core, self._blobs, self.scope = core, blobs, scope
        self.held: list[str] | None = None
        self.kept: dict[str, bytes] = {}

    def exists(self, type: str, id: str, scope: Scope) -> bool:
        cls, caller = self._core.types.named(type).cls, self._core.ambient.scope()
        try:
            with self._core.ambient.using(scope=scope):
                [found] = self._core.scopes_of(cls, [id]).values()
        except (NotFound, ScopeRequired):
            return False
        return not (found.tenant and caller.tenant) or caller.reaches(*found[:2])

    def blob(self, digest: str) -> bytes | None:
        unit, tenant = self._core.ambient.unit(), self.scope.tenant
        waiting = unit.blobs.get((tenant, digest)) if unit else None
        return self._blobs.get(tenant, digest) if waiting is None else waiting

    def keep(self, digest: str, content: bytes) -> None:
        self.kept[digest] = content


def uploaded(values: Mapping[str, Any]) -> Mapping[str, Any]:
    """Values with their files read: once, since a write may be retried."""
    if not isinstance(values, Mapping):
        raise InvalidInput(f"values must be a mapping of field names, not {type(values).__name__}")

    def read(raw: Any) -> Upload | OSError:
        try:
            if isinstance(raw, os.PathLike):
                with open(raw, "rb") as file:
                    return read(file)
            name = getattr(raw, "name", None)
            filename = os.path.basename(name) if isinstance(name, str) else None
            return Upload(raw.read(MAX_FILE_BYTES + 1), filename)
        except OSError as error:
            return error  # It becomes that field's fault.

    files = {
        name: read(raw)
        for name, raw in values.items()
        if hasattr(raw, "__fspath__") or callable(getattr(raw, "read", None))
    }
    return {**values, **files} if files else values


class ValueWriter:
    """Any number of records take a fixed number of statements."""

    def __init__(self, core: Core, definitions: Definitions, blobs: BlobStore) -> None:
        self._core, self._definitions = core, definitions
        self.blobs = blobs

    def site(self, scope: Scope) -> Site:
        """The place for a value in `scope`."""
        return Site(self._core, self.blobs, scope)

    def write(
        self,
        unit: OpenTransaction,
        cls: type[Aggregate],
        scopes: Mapping[str, Scope],
        plan: Plan,
        *,
        at: datetime | None = None,
        complete: bool = False,
        invalid: dict[str, dict[str, list[str]]] | None = None,
    ) -> list[str]:
        """Write to these records, and return those that changed.

        Faults go to `invalid` if given.
        """
        type, changed = self._core.types[cls].name, []
        fields = self._definitions.by_scope(type, scopes.values())
        keys = {id: values_key(type, scope.tenant, id) for id, scope in scopes.items()}
        stored = self._core.get_many(Values, list(keys.values()))
        then = self._definitions.by_scope(type, scopes.values(), Moment.of(at=at)) if at else {}
        for id, scope in scopes.items():
            slots = stored[keys[id]].slots if keys[id] in stored else {}
            site = self.site(scope)
            after, hidden, errors = self.check(
                fields[scope], slots, plan(id, fields[scope], slots), site
            )
            for old in then.get(scope, {}).values():
                for rules in fields[scope].values():
                    if rules.id == old.id and rules.slot != old.slot and rules.slot in after:
                        errors[rules.name] = ["cannot be dated before its type was changed"]
            for name, rules in fields[scope].items() if complete else ():
                if rules.definition.required and not after.get(rules.slot, slots.get(rules.slot)):
                    errors.setdefault(name, ["is required"])
            if errors and invalid is None:
                raise InvalidValue(errors, f"{type} {id!r}")
            if errors and invalid is not None:
                invalid[id] = errors
            elif self.fire(keys[id], scope, slots, after, hidden, at):
                changed.append(id)
                self._keep(unit, site)
        return changed

    def check(
        self, fields: Mapping[str, Rules], slots: Slots, given: Mapping[str, Any], site: Site
    ) -> tuple[Slots, list[str], dict[str, list[str]]]:
        """The slots' next content, which of them are hidden, and each faulty field's reasons."""
        after: Slots = {}
        hidden, errors = [], {}
        for name, raw in given.items():
            try:
                if (rules := fields.get(name)) is None:
                    raise unknown("field", name, fields)
                site.held = slots.get(rules.slot)
                if raw is DROP and rules.definition.required and rules.slot in slots:
                    raise ValueError("is required")
                raw = UNSET if raw is DROP else raw
                after[rules.slot] = atoms = raw if raw is UNSET else rules.admit(raw, site)
                if rules.next:
                    hidden.append(slot := rules.next.slot)
                    after[slot] = raw if raw is UNSET else rules.next.converted(atoms, rules, site)
            except ValueError as error:
                errors[name] = reasons(error)
        return after, hidden, errors

    def fire(
        self,
        key: Key,
        scope: Scope,
        slots: Slots,
        after: Slots,
        hidden: list[str],
        at: datetime | None = None,
    ) -> bool:
        """Fire the slots of `after` that differ, if any do."""
        differing = [
            slot for slot, atoms in after.items() if not _alike(slots.get(slot, UNSET), atoms)
        ]
        if differing:
            event = ValuesChanged(
                before={slot: slots[slot] for slot in differing if slot in slots},
                after={slot: after[slot] for slot in differing if after[slot] is not UNSET},
                hidden=hidden,
            )
            with self._core.ambient.using(scope=scope):
                self._core.fire(Values, key[2], event, at=at)
        return bool(differing)

    def _keep(self, unit: OpenTransaction, site: Site) -> None:
        for digest, content in site.kept.items():
            put = partial(self.blobs.put, site.scope.tenant, digest, content)
            unit.blobs[site.scope.tenant, digest] = content
            # Another store cannot join the commit. Content that nothing refers to is harmless.
            unit.with_commit(put) if isinstance(self.blobs, DatabaseBlobs) else put()


def _alike(old: Any, new: Any) -> bool:
    """1.5 and 1.50 are the same value, and so are JSON objects in another order."""
    if old == new:
        return True
    if not (isinstance(old, list) and isinstance(new, list)):
        return False
    if len(old) == len(new) == 1 and old[0].startswith("x:{") and new[0].startswith("x:{"):
        return (
            len({json.dumps(json.loads(atoms[0][2:]), sort_keys=True) for atoms in (old, new)}) == 1
        )
    return from_atoms(old) == from_atoms(new)
