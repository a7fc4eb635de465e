"""Wires the parts of custom fields together."""

from erstwhile.core import Core
from erstwhile.infrastructure.store.blobs import BlobStore
from erstwhile.projections.queries.value_index import ValueIndex
from erstwhile.values.defaults import Defaults
from erstwhile.values.definitions import Definitions
from erstwhile.values.editing import Editors
from erstwhile.values.fields import Fields
from erstwhile.values.history import History
from erstwhile.values.reading import ValueReader
from erstwhile.values.resetting import Resetter
from erstwhile.values.reverting import Reverter
from erstwhile.values.totals import Totals
from erstwhile.values.type_changes import Converter
from erstwhile.values.unfinished import UnfinishedWork
from erstwhile.values.validation import Validator
from erstwhile.values.values import Values
from erstwhile.values.writing import ValueWriter


class ValueServices:
    """`fields` and `values` are public. Imports also use `definitions`, `writer` and `editors`."""

    def __init__(self, core: Core, index: ValueIndex, blobs: BlobStore) -> None:
        definitions = Definitions(core)
        reader = ValueReader(core, definitions)
        writer = ValueWriter(core, definitions, reader, blobs)
        history = History(core, definitions, place_in=writer.place)
        converter = Converter(core, writer, index)
        unfinished = UnfinishedWork(
            core, definitions=definitions, converter=converter, writer=writer, index=index
        )
        core.add_job("fields", unfinished.step, pause=1)

        self.definitions = definitions
        self.writer = writer
        self.editors = Editors(core, definitions, index, place_in=writer.place)
        self.fields = Fields(
            core,
            definitions=definitions,
            editors=self.editors,
            converter=converter,
            unfinished=unfinished,
        )
        self.values = Values(
            reader=reader,
            writer=writer,
            defaults=Defaults(core, definitions, writer),
            validator=Validator(core, definitions, reader, writer),
            history=history,
            reverter=Reverter(core, history, reader, writer),
            resetter=Resetter(core, definitions, writer),
            totals=Totals(core),
        )
