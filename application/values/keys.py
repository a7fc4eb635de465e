"""Where catalogues and values are stored."""

from collections.abc import Iterable, Iterator

from erstwhile.core import Core, Key
from erstwhile.core.deleted import deleted_among
from erstwhile.domain.model.scope import Scope
from erstwhile.domain.values.catalogue import Catalogue, catalogue_id
from erstwhile.domain.values.values import Values, owner_of, values_id
from erstwhile.projections.queries.value_index import ValueIndex

BATCH = 500


def catalogue_key(type: str, scope: Scope) -> Key:
    """The key of a scope's catalogue."""
    return Key(Catalogue.__stored_name__, scope.tenant, catalogue_id(type, scope))


def values_key(type: str, tenant: str, id: str) -> Key:
    """The key of a record's values."""
    return Key(Values.__stored_name__, tenant, values_id(type, id))


def keys_holding(core: Core, index: ValueIndex, slot: str) -> Iterator[list[Key]]:
    """As `keys_in_slot`, in batches whose values can be loaded together."""
    for keys in keys_in_slot(index, slot):
        yield from core.portions(Values, keys)


def keys_in_slot(index: ValueIndex, slot: str) -> Iterator[list[Key]]:
    """The keys of all values that have something in a slot, in batches.

    A value with several elements may come in more than one batch.
    """
    after = None
    while holdings := index.holders(slot, after, BATCH):
        keys = (Key(Values.__stored_name__, holding.tenant, holding.id) for holding in holdings)
        yield list(dict.fromkeys(keys))
        after = holdings[-1]


def without_deleted(core: Core, keys: Iterable[Key]) -> list[Key]:
    """The keys of those values whose records are not deleted."""
    records = {}
    for key in keys:
        owner = owner_of(key.id)
        records[key] = Key(owner.type, key.tenant, owner.id)
    deleted = deleted_among(core, records.values())
    return [key for key, record in records.items() if record not in deleted]
