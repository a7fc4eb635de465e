"""Wires the parts of custom fields together."""

from erstwhile.core import Core
from erstwhile.infrastructure.store.blobs import BlobStore
from erstwhile.projections.queries.custom_fields import ValueIndex
from erstwhile.values.definitions import Definitions
from erstwhile.values.fields import Fields
from erstwhile.values.totals import Totals
from erstwhile.values.values import Values
from erstwhile.values.writing import ValueWriter


class ValueServices:
    """`fields` and `values` are public. Imports also use the other two."""

    def __init__(self, core: Core, index: ValueIndex, blobs: BlobStore) -> None:
        self.definitions = Definitions(core)
        self.writer = ValueWriter(core, self.definitions, blobs)
        self.fields = Fields(core, self.definitions, self.writer, index)
        self.values = Values(
            core, self.definitions, self.writer, Totals(core, self.definitions, index)
        )
