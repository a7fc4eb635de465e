"""A question about a type's records, as the parts of the store that hold its answer.

The present is one table. The past is the rows of that table which have not changed since, and an
earlier version of each of the others. Those come from the past table if the type has one, and
otherwise from the log. Where a part lacks a column that the question needs, its records are loaded
a chunk at a time and handed back to the database, so that the same SQL judges every record.
"""

from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from typing import Any, Generic, NamedTuple

from erstwhile.domain.cases import Case
from erstwhile.domain.errors import NotFound, UnreadableEvent, unknown
from erstwhile.domain.model.aggregate import ENGINE_FIELDS, A
from erstwhile.domain.model.checks import label
from erstwhile.domain.model.fields import TIMES
from erstwhile.domain.model.filters import Condition, Filter, Group
from erstwhile.domain.model.identity import Scope, checked
from erstwhile.domain.model.times import NOW, Moment
from erstwhile.domain.values.field import Rules
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.codec.columns import SEPARATOR, TEXT_OF_KEY, Stored
from erstwhile.infrastructure.codec.scalars import escaped
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.database import Database, packed
from erstwhile.infrastructure.store.generations import Ready
from erstwhile.infrastructure.store.rows import Row
from erstwhile.infrastructure.store.schema import (
    EVENTS,
    LOOKUPS,
    UNREADABLE,
    Table,
    columns_of,
    prefixed,
)
from erstwhile.infrastructure.store.state_tables import SHARED_ROWS, present_name
from erstwhile.projections.queries import matches, own_fields
from erstwhile.projections.queries.containers import ListField, LookupKeys, MappingEntry
from erstwhile.projections.queries.custom_fields import CustomField
from erstwhile.projections.queries.matches import Match
from erstwhile.projections.queries.terms import (
    ALWAYS,
    NEVER,
    Parameters,
    Part,
    Range,
    Term,
    clause,
    required,
)
from erstwhile.projections.queries.value_index import ValueProbes
from erstwhile.projections.state.lookups import held

_CHUNK, _CHUNK_IN_ID_ORDER = 1000, 200
_HISTORY = {"state": "text?", "at": "int?", "since": "int?", "created_at": "int?"}
_IN_EVERY_PART = columns_of(Match) | _HISTORY
_FROM_THE_LOG = {*_IN_EVERY_PART, "id_folded"}
_SAME_RECORD = "e.type = :type AND e.tenant = s.tenant AND e.id = s.id"
_FEW, _SELECTIVE = 500, 30_000
_MOST_OPTIONS = 8
_RANGE = columns_of(Range)


class Selection(NamedTuple):
    """The records of a scope, at a moment, in some states or in any."""

    scope: Scope
    moment: Moment = NOW
    states: Sequence[str] | None = None


def in_scope(scope: Scope, table: str = "") -> str:
    """More conditions, for the rows that `scope` sees. Their parameters come from `scoped`."""
    tenant = "" if scope.everything else f" AND {table}tenant = :tenant"
    workspace = f" AND {table}workspace IN ('', :workspace)" if scope.workspace else ""
    return tenant + workspace


def visible_states(codec: Codec[Any], scope: Scope) -> str:
    """SQL for the state rows `s` that `scope` sees, in the form that their indexes need."""
    return ALWAYS + in_scope(scope, "s.") if codec.scoped else f"s.{SHARED_ROWS}"


def visible_events(scope: Scope) -> str:
    """SQL for the events of `:type` that `scope` sees."""
    return f"type = :type{in_scope(scope)}"


def scoped(type: str, scope: Scope, moment: Moment = NOW) -> dict[str, Any]:
    """Parameters for those, and for `log.within`."""
    return {"type": type, "tenant": scope.tenant, "workspace": scope.workspace, **moment.bounds()}


class Names:
    """The terms of one question, and the parameters that their SQL needs.

    A custom field comes first, so one that is called `created_at`, or whose name the type has since
    given to a field of its own, keeps that name.
    """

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


class LoadedPart(NamedTuple, Generic[A]):
    """A part whose records had to be loaded, by (id, tenant), and the last of those keys."""

    part: Part
    records: Mapping[tuple[str, str], A]
    last: tuple[str, str] | None = None


class Question(Generic[A]):
    """`others` are the names that it sorts, groups or adds up by."""

    def __init__(
        self,
        db: Database,
        codec: Codec[A],
        ready: Ready,
        names: Names,
        chosen: Selection,
        where: Filter,
        others: Iterable[str],
    ) -> None:
        self.db, self.codec, self.names, self.chosen = db, codec, names, chosen
        self._ready, self._where = ready, where
        self._tables = codec.tables(ready.id)
        # By identity, since a condition's operand need not be hashable.
        self._sql = {id(each): names[each.name].condition(each) for each in where.conditions()}
        uses: list[tuple[str, Condition | None]] = [(name, None) for name in others]
        uses += [(each.name, each) for each in where.conditions()]
        self._named = {name for name, _ in uses}
        self._needed = {column for name, use in uses for column in names[name].columns(use)}
        self._pinned = {each.name for each in required(where) if each.op == "eq"}
        self._visible = self._visible_sql()

    def _visible_sql(self) -> str:
        chosen, add = self.chosen, self.names.params.add
        sql = visible_states(self.codec, chosen.scope)
        if chosen.states is not None:
            sql += f" AND s.state IN ({', '.join(map(add, chosen.states)) or 'NULL'})"
        return sql

    def is_indexed_by(self, name: str) -> bool:
        """Whether an index gives the matches in the order of a field."""
        for index in self.codec.cls.__indexed__:
            if name in index and self._pinned >= set(index[: index.index(name)]):
                return not isinstance(self.names[name], CustomField)
        return False

    def is_one_table(self) -> bool:
        """Whether it has a single part."""
        return self.chosen.moment == NOW and self._needed <= self._tables.present.columns.keys()

    def parts(self) -> Iterator[Part]:
        """Parts that hold each match once."""
        with closing(self.loaded_parts()) as parts:
            for each in parts:
                yield each.part

    def parts_to_total(self) -> Iterator[Part]:
        """The same, for an answer that would not show that a record was left out."""
        if self._ready.has_unreadable:
            self._require_readable()
        return self.parts()

    def rows(self, select: list[str], more: str) -> Iterator[Row]:
        """The rows of one total, for each part in turn."""
        for part in self.parts_to_total():
            yield from self.db.read(part.select(select, more), self.names.params | part.params)

    def _require_readable(self) -> None:
        """A total is refused if it depends on the fields of a record that this code cannot read."""

        def is_derived(name: str) -> bool:
            term = self.names[name]
            return isinstance(term, LookupKeys) or not term.columns(None) <= _FROM_THE_LOG

        def if_certain(condition: Condition) -> str | None:
            return None if is_derived(condition.name) else self._sql[id(condition)]

        if not any(map(is_derived, self._named)):
            return
        present, params = self._tables.present.name, self.names.params
        ours = f"FROM {UNREADABLE} u WHERE u.generation = {params.add(self._ready.id)}"
        among = f"(s.tenant, s.id) IN (SELECT u.tenant, u.id {ours})"
        is_now = self.chosen.moment == NOW
        rows = Part(present, among, {}) if is_now else self._from_log(present, among)
        by_then = "u.tenant = s.tenant AND u.id = s.id AND u.version <= s.version"
        problem = f"(SELECT u.problem {ours} AND {by_then})"
        where = f"{self._visible} AND {clause(self._where, if_certain)} AND {problem} IS NOT NULL"
        for (found,) in self.db.read(rows.narrowed(where).select([problem], " LIMIT 1"), params):
            raise UnreadableEvent(f"this total needs a record that cannot be read: {found}")

    def of_version(self, record: A, select: list[str]) -> Row:
        """Some SQL that needs no field, for a record at the version in hand."""
        params = self.names.params
        version = f"e.version <= {params.add(record.version)}"
        same = f"s.tenant = {params.add(record.tenant or '')} AND s.id = {params.add(record.id)}"
        rows = self._as_it_was(self._tables.present.name, same, NEVER, version)
        sql = rows.narrowed(visible_states(self.codec, self.chosen.scope)).select(select)
        for row in self.db.read(sql, params) if self._ready.id else ():
            return row
        raise NotFound(f"there is no {label(self.codec.cls, record.id)} to start the page after")

    def loaded_parts(self, by_id: str | None = None) -> Generator[LoadedPart[A], None, None]:
        """The same. Given a condition `by_id`, the last parts come in the order of their ids."""
        if not self._ready.id:
            return
        tables, moment = self._tables, self.chosen.moment
        has_index = any(map(self.is_indexed_by, self._pinned))
        holders = _few_holders(
            self.db, self.names, self.chosen, self._where, has_other_index=has_index
        )
        uses_index = any(map(self.is_indexed_by, self._named - {"state", "id"}))
        present = self._table(tables.present, uses_index or self._uses_index_of_states())
        if holders:
            same = "x.tenant = w.tenant AND x.id = w.id"
            rest = prefixed("x", (c for c in tables.present.columns if c not in ("tenant", "id")))
            held = self.db.sql.nested(holders, rest, f"{tables.present} x", same, "w.tenant, w.id")
            present = Part(f"({held})", ALWAYS, {})
        if moment == NOW:
            yield from self._of(present, tables.present.columns, by_id)
            return
        if self._needed <= _FROM_THE_LOG and (holders or not uses_index):
            yield from self._of(self._from_log(present.table, ALWAYS), _FROM_THE_LOG, by_id)
            return
        unchanged = log.within(moment, "s.")
        yield from self._of(present.narrowed(unchanged), tables.present.columns, None)
        if tables.has_past and not holders and (uses_index or not by_id):
            past = self._table(tables.past, uses_index)
            held = f"{unchanged} AND {_not_ended(moment)}"
            yield from self._of(past.narrowed(held), tables.past.columns, None)
        else:
            changed = self._from_log(present.table, f"NOT ({unchanged})")
            yield from self._of(changed, _FROM_THE_LOG, by_id)

    def _uses_index_of_states(self) -> bool:
        asks_for_states = self.chosen.states is not None or "state" in self._pinned
        return asks_for_states or ("id" not in self._named and self._needed <= {"state"})

    def _table(self, table: Table, uses_index: bool) -> Part:
        if uses_index:
            return Part(table.name, self.db.sql.indexable, {})
        return Part(table.name, ALWAYS, {}, hint=self.db.sql.unindexed(table))

    def _of(self, rows: Part, columns: Iterable[str], by_id: str | None) -> Iterator[LoadedPart[A]]:
        missing = self._needed.difference(columns)

        def if_present(condition: Condition) -> str | None:
            is_there = missing.isdisjoint(self.names[condition.name].columns(condition))
            return self._sql[id(condition)] if is_there else None

        part = rows.narrowed(f"{self._visible} AND {clause(self._where, if_present)}")
        if self._ready.has_unreadable and not self._needed <= _FROM_THE_LOG:
            # A record that this code cannot read at all has no fields to be judged by.
            part = part.narrowed("(s.checksum IS NOT NULL OR s.data <> '')")
        if not missing:
            yield LoadedPart(part, records={})
            return
        # The log takes a search for each of these, so it is asked only for those that are needed.
        head = [f"s.{name}" if name in self._needed else "NULL" for name in _HISTORY]
        more = f" AND {by_id} ORDER BY s.id, s.tenant" if by_id else ""
        sql = part.select([*matches.streamed_columns(self.db), *head], more)
        size = _CHUNK_IN_ID_ORDER if by_id else _CHUNK
        with closing(self.db.stream(sql, self.names.params, size)) as chunks:
            for chunk in chunks:
                for portion in matches.in_portions(self.db, self.codec, chunk):
                    loaded = self._loaded(portion)
                    yield loaded if by_id else loaded._replace(last=None)

    def _loaded(self, rows: Sequence[Row]) -> LoadedPart[A]:
        width = len(matches.COLUMNS)
        candidates = [Match(*row[:width]) for row in rows]
        missing = self._needed - _IN_EVERY_PART.keys()
        terms = (self.names[name] for name in sorted(self._named))
        stored = {
            id(t.stored): t.stored for t in terms if t.stored and missing & {*t.stored.columns}
        }
        columns = dict(_IN_EVERY_PART)
        for each in stored.values():
            columns |= {name: f"{kind}?" for name, kind in each.columns.items()}
        judged = matches.to_judge(self.db, self.codec, candidates)
        given, records = [], {}
        for match, row, (record, is_readable) in zip(candidates, rows, judged, strict=True):
            if record is None:
                continue
            fields = [value for each in stored.values() for value in each.encode(record)]
            given.append((*match._replace(data=""), *row[width:], *fields))
            if is_readable:
                records[match.id, match.tenant] = record
        where = clause(self._where, lambda condition: self._sql[id(condition)])
        part = Part(f"({self.db.sql.listed(columns, ':loaded')})", where, {"loaded": packed(given)})
        return LoadedPart(part, records, last=(candidates[-1].id, candidates[-1].tenant))

    def _from_log(self, present: str, among: str) -> Part:
        """SQL for some records as they were, with the columns that the log itself can give."""
        moment = self.chosen.moment
        unchanged, within = log.within(moment, "s."), log.within(moment, "e.")
        existed = "s.created_at <= :at"
        if moment.position is not None:
            first = f"SELECT 1 FROM {EVENTS} e WHERE {_SAME_RECORD} AND e.version = 1 AND {within}"
            existed = f"({unchanged} OR ({first}) = 1)"
        return self._as_it_was(present, f"{among} AND {existed}", unchanged, within)

    def _as_it_was(self, present: str, among: str, unchanged: str, within: str) -> Part:
        then = f"FROM {EVENTS} e WHERE {_SAME_RECORD} AND {within}"
        newest = "ORDER BY e.version DESC LIMIT 1"
        source, target = self._renamed("e.source"), self._renamed("e.target")
        earlier = {
            "version": f"(SELECT e.version {then} {newest})",
            "state": f"(SELECT {target} {then} {newest})",
            "at": f"(SELECT e.at {then} {newest})",
            "since": f"(SELECT e.at {then} AND {source} <> {target} {newest})",
            "checksum": "0",
            "data": "''",
        }
        table = self._tables.present
        hint = self.db.sql.unindexed(table) if present == table.name else ""
        select = [f"s.{name}" for name in ("tenant", "id", "id_folded", "workspace", "created_at")]
        select += [
            f"CASE WHEN {unchanged} THEN s.{name} ELSE {sql} END AS {name}"
            for name, sql in earlier.items()
        ]
        return Part(f"({Part(present, among, {}, hint).select(select)})", ALWAYS, {})

    def _renamed(self, state: str) -> str:
        text = self.names.params.text
        aliases = self.codec.lifecycle.aliases.items()
        arms = " ".join(f"WHEN {text(old)} THEN {text(new)}" for old, new in aliases)
        return f"CASE {state} {arms} ELSE {state} END" if arms else state


def _not_ended(moment: Moment) -> str:
    return f"({' OR '.join(f's.until_{name} > :{name}' for name in moment.bounds())})"


def _few_holders(
    db: Database, names: Names, chosen: Selection, where: Filter, *, has_other_index: bool
) -> str | None:
    """SQL for few (tenant, id), among which are all the matches, if look-up keys give that.

    The choice is made here, by counting, since neither planner can tell one field's keys from
    another's.
    """
    options = [_holders(db, names, chosen, each) for each in _covers(names, where)[:_MOST_OPTIONS]]
    for most in () if not options else (_FEW,) if has_other_index else (_FEW, _SELECTIVE):
        counts = (f"(SELECT count(*) FROM ({sql} LIMIT {most}) few)" for sql in options)
        [found] = db.read(f"SELECT {', '.join(counts)}", names.params)
        if min(found) < most:
            return f"SELECT DISTINCT tenant, id FROM ({options[found.index(min(found))]}) hits"
    return None


def _holders(db: Database, names: Names, chosen: Selection, ranges: list[Range]) -> str:
    tenant = "" if chosen.scope.everything else " AND l.tenant = :tenant"
    return db.sql.for_each(
        _RANGE,
        "l.tenant, substr(l.id, CAST(w.skip AS int) + 1) AS id",
        f"{LOOKUPS} l",
        f"l.generation = w.generation AND l.name = w.name AND {held(chosen.moment, 'l.')} "
        f"AND l.key >= w.low AND l.key < w.high{tenant}",
        names.params.add(packed(ranges)),
    )


def _covers(names: Names, where: Filter) -> list[list[Range]]:
    """Sets of ranges, each of which holds a key of every match."""
    if isinstance(where, Condition):
        ranges = names[where.name].ranges(where)
        return [] if ranges is None else [ranges]
    assert isinstance(where, Group)
    if where.kind == "not":
        return []
    inner = [_covers(names, part) for part in where.parts]
    if where.kind == "and":
        return [cover for covers in inner for cover in covers]
    return [[each for first, *_ in inner for each in first]] if all(inner) else []
