"""Which term a name stands for.

A custom field comes first, so one that is called `created_at`, or whose name the type has since
given to a field of its own, keeps that name.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from erstwhile.domain.cases import Case
from erstwhile.domain.errors import unknown
from erstwhile.domain.model.aggregate import ENGINE_FIELDS
from erstwhile.domain.model.fields import TIMES
from erstwhile.domain.model.identity import checked
from erstwhile.domain.values.field import Rules
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.codec.columns import SEPARATOR, TEXT_OF_KEY, Stored
from erstwhile.infrastructure.codec.scalars import escaped
from erstwhile.infrastructure.store.database import Database
from erstwhile.infrastructure.store.state_tables import present_name
from erstwhile.projections.queries import own_fields
from erstwhile.projections.queries.conditions import Parameters
from erstwhile.projections.queries.containers import ListField, LookupKeys, MappingEntry
from erstwhile.projections.queries.custom_fields import CustomField
from erstwhile.projections.queries.records import Selection, in_scope, scoped
from erstwhile.projections.queries.terms import Term
from erstwhile.projections.queries.value_probes import ValueProbes


class Names:
    """The terms of one question, and the parameters that their SQL needs."""

    def __init__(self, db: Database, codec: Codec[Any], generation: int, chosen: Selection) -> None:
        self._db, self._codec, self._generation, self._chosen = db, codec, generation, chosen
        self._columns = codec.columns
        self.params = Parameters(scoped(codec.name, chosen.scope, chosen.moment))
        self._terms: dict[str, Term] = {}
        self._custom_names: set[str] = set()

    def add_custom(
        self, generation: int, defined: Mapping[str, Sequence[Rules]], wanted: set[str]
    ) -> None:
        """Give those of the `wanted` names that custom fields have to them."""
        probes = ValueProbes(
            self._db, self.params, self._codec.name, generation, self._chosen.moment
        )
        for name in wanted & defined.keys():
            self._terms[name] = CustomField(probes, name, defined[name])
        self._custom_names = set(defined)

    def __getitem__(self, name: str) -> Term:
        if name not in self._terms:
            self._terms[name] = self._term(name)
        return self._terms[name]

    def _term(self, name: str) -> Term:
        db, params, columns = self._db, self.params, self._columns
        own = self._codec.cls.model_fields
        stored = columns.fields.get(name)
        if stored is not None and stored.field.shape == "list":
            return ListField(db, params, stored)
        if stored is not None and stored.field.shape != "mapping":
            return own_fields.scalar_term(db, params, stored)
        if name in ENGINE_FIELDS or (name in TIMES and name not in own):
            return own_fields.EngineField(db, params, columns, name)
        if name in own or stored is not None:
            raise own_fields.not_a_scalar(name)
        if name in columns.keys:
            return LookupKeys(db, params, columns.keys[name], self._generation, self._chosen.moment)
        checked("a field's name", name)
        for mapping in columns.fields.values():
            prefix = f"{mapping.field.name}."
            if mapping.field.shape == "mapping" and name.startswith(prefix):
                return MappingEntry(db, params, mapping, name, name.removeprefix(prefix))
        if issubclass(self._codec.cls, Case) and self._is_used(columns.fields["attributes"], name):
            return MappingEntry(db, params, columns.fields["attributes"], name, name)
        known = {*own, *columns.fields, *columns.keys, *TIMES, *self._custom_names}
        raise unknown("field", name, known)

    def _is_used(self, mapping: Stored, key: str) -> bool:
        """Whether any record in the scope has a key, so that a misspelt name is still an error."""
        if not self._generation:
            return False
        column, _ = mapping.columns
        entry = self.params.text(SEPARATOR + escaped(key) + TEXT_OF_KEY)
        sql = (
            f"SELECT 1 FROM {present_name(self._generation)} s "
            f"WHERE {self._db.sql.locator}({column}, {entry}) > 0"
            f"{in_scope(self._chosen.scope, 's.')}"
        )
        return bool(self._db.read(f"{sql} LIMIT 1", self.params))
