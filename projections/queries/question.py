"""A question about a type's records, as the parts of the store that hold its answer.

The present is one table. The past is the rows of that table which have not changed since, and an
earlier version of each of the others. Those come from the past table if the type has one, and
otherwise from the log. Where a part lacks a column that the question needs, its records are loaded
a chunk at a time and handed back to the database, so that the same SQL judges every record.
"""

from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from typing import Generic, NamedTuple

from erstwhile.domain.errors import NotFound, UnreadableEvent
from erstwhile.domain.model.aggregate import A
from erstwhile.domain.model.checks import label
from erstwhile.domain.model.filters import Condition, Filter
from erstwhile.domain.model.times import NOW, Moment
from erstwhile.infrastructure.codec.codec import Codec
from erstwhile.infrastructure.store import log
from erstwhile.infrastructure.store.database import Database, packed
from erstwhile.infrastructure.store.generations import Ready
from erstwhile.infrastructure.store.rows import Row
from erstwhile.infrastructure.store.schema import EVENTS, UNREADABLE, Table, columns_of, prefixed
from erstwhile.projections.queries import matches
from erstwhile.projections.queries.conditions import ALWAYS, NEVER, Part, clause, required
from erstwhile.projections.queries.containers import LookupKeys
from erstwhile.projections.queries.custom_fields import CustomField
from erstwhile.projections.queries.drivers import driver
from erstwhile.projections.queries.matches import Match
from erstwhile.projections.queries.names import Names
from erstwhile.projections.queries.records import Selection, visible_states

_CHUNK, _CHUNK_IN_ID_ORDER = 1000, 200
_HISTORY = {"state": "text?", "at": "int?", "since": "int?", "created_at": "int?"}
_IN_EVERY_PART = columns_of(Match) | _HISTORY
_FROM_THE_LOG = {*_IN_EVERY_PART, "id_folded"}
_SAME_RECORD = "e.type = :type AND e.tenant = s.tenant AND e.id = s.id"


class Loaded(NamedTuple, Generic[A]):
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

    def rows(self, select: list[str], more: str) -> Iterator[Row]:
        """The rows of one total, for each part in turn."""
        if self._ready.has_unreadable:
            self._require_readable()
        with closing(self.loaded_parts()) as parts:
            for part, _, _ in parts:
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

    def loaded_parts(self, by_id: str | None = None) -> Generator[Loaded[A], None, None]:
        """The same. Given a condition `by_id`, the last parts come in the order of their ids."""
        if not self._ready.id:
            return
        tables, moment = self._tables, self.chosen.moment
        has_index = any(map(self.is_indexed_by, self._pinned))
        holders = driver(self.db, self.names, self.chosen, self._where, has_other_index=has_index)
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

    def _of(self, rows: Part, columns: Iterable[str], by_id: str | None) -> Iterator[Loaded[A]]:
        missing = self._needed.difference(columns)

        def if_present(condition: Condition) -> str | None:
            is_there = missing.isdisjoint(self.names[condition.name].columns(condition))
            return self._sql[id(condition)] if is_there else None

        part = rows.narrowed(f"{self._visible} AND {clause(self._where, if_present)}")
        if self._ready.has_unreadable and not self._needed <= _FROM_THE_LOG:
            # A record that this code cannot read at all has no fields to be judged by.
            part = part.narrowed("(s.checksum IS NOT NULL OR s.data <> '')")
        if not missing:
            yield Loaded(part, records={})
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

    def _loaded(self, rows: Sequence[Row]) -> Loaded[A]:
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
        return Loaded(part, records, last=(candidates[-1].id, candidates[-1].tenant))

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
