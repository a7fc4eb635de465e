"""No undo, import, export or change of type loses a value."""

import io
import json
import os
from contextlib import ExitStack

import pytest

from erstwhile import (
    ActivityRecorded,
    Case,
    Conflict,
    InvalidInput,
    InvalidValue,
    NotFound,
    OutcomeUnknown,
)
from tests.support.models import Invoice

LOOKALIKES = ["12345", "1.10", "true", "null", '"quoted"', '{"a": 1}', "=1", "plain"]


@pytest.fixture
def write(tmp_path):
    def write(name, text):
        (path := tmp_path / name).write_text(text)
        return path

    return write


def held(engine, name, cls=Invoice):
    ids = [record.id for record in engine.find(cls)]
    return {id: values.get(name) for id, values in engine.values.get_many(cls, ids).items()}


@pytest.mark.parametrize("since", [{"n": 7}, {"n": None}, "unset"])
def test_undoing_a_bulk_edit_conflicts_with_a_later_edit_and_changes_nothing(engine, since):
    engine.fields.define(Invoice, "n", "integer")
    engine.values.set_many(Invoice, ["a", "b"], {"n": 1})
    mistake = engine.values.set_many(Invoice, ["a", "b"], {"n": 2})
    if since == "unset":
        engine.values.unset(Invoice, "b", "n")
    else:
        engine.values.set(Invoice, "b", since)
    before = engine.position()
    with pytest.raises(Conflict, match="invoice 'b' has had its 'n' changed since"):
        engine.values.revert_transaction(mistake.transaction)
    assert engine.position() == before


def test_a_backfill_that_is_cut_short_says_so_and_can_be_finished(engine, open_engine, monkeypatch):
    monkeypatch.setattr("erstwhile.values.values._BACKFILL_BATCH", 1)
    engine.fields.define(Invoice, "n", "integer", default=1)
    impatient = open_engine([Invoice], lock_timeout=0.2)
    with ExitStack() as others:
        impatient.values.on_change(lambda _: others.enter_context(engine.internals.store.locked()))
        with pytest.raises(OutcomeUnknown, match="call it again"):
            impatient.values.backfill(Invoice, "n")
    assert held(engine, "n") == {"a": 1, "b": None, "c": None}
    assert engine.values.backfill(Invoice, "n") == 2


def test_bulk_edits_are_undone_last_first_past_other_fields_and_a_change_of_type(engine):
    values = engine.values
    for name, type in {"n": "integer", "note": "text", "scan": "file"}.items():
        engine.fields.define(Invoice, name, type)
    with engine.transaction():
        values.set(Invoice, "a", {"n": 0, "scan": b"text"})
        first = values.set_many(Invoice, ["a", "b"], {"n": 1})
    second = values.set(Invoice, "a", {"n": 2})
    values.set(Invoice, "a", {"note": "kept"})
    engine.fields.change_type(Invoice, "n", "text")
    with pytest.raises(Conflict):
        values.revert_transaction(first.transaction)
    undone = [values.revert_transaction(each.transaction) for each in (second, first, first)]
    assert undone == [1, 2, 0]
    assert values.get_many(Invoice, ["a", "b"]) == {"a": {"note": "kept"}, "b": {}}


@pytest.mark.parametrize("second", ["cost\n7\n", "cost\n10\n", "weight\n1\n2\n3\n"])
def test_a_second_file_never_writes_to_the_first_ones_cases_by_number(engine, cli, write, second):
    def load(name, text, *options):
        return cli("import-values", "case", write(name, text), *options)

    for name in ("cost", "weight"):
        engine.fields.define(Case, name, "integer")
    assert load("january.csv", "cost\n10\n20\n").status == 0
    before = engine.position()
    for options in ((), ("--skip-invalid",), ("--dry-run",)):
        assert "--id" in load("february.csv", second, *options).error
    assert load("copy.csv", "cost\n10\n20\n").status == 0
    assert engine.position() == before
    assert load("february.csv", second, "--tenant", "other").status == 0


def test_numbered_rows_never_go_to_cases_from_elsewhere(engine, cli, write):
    engine.fire(Case, "2", ActivityRecorded(activity="open"))
    before, file = engine.position(), write("costs.csv", "cost\n10\n20\n")
    assert "case '2'" in cli("import-values", "case", file, "--field", "cost=integer").error
    assert engine.position() == before


def test_a_second_log_never_adds_to_the_first_ones_nameless_traces(engine, cli, write):
    def load(*days):
        events = "".join(
            f'<event><string key="concept:name" value="step {day}"/>'
            f'<date key="time:timestamp" value="2024-01-0{day}T00:00:00Z"/></event>'
            for day in days
        )
        return cli("import-log", write("log.xes", f"<log><trace>{events}</trace></log>"), "--json")

    assert [load(*days).json["added"] for days in ([1], [1], [1, 2])] == [1, 0, 1]
    assert "another file has used the made-up id 'trace 1'" in load(3, 4).err
    assert engine.get(Case, "trace 1").state == "step 2"


def test_a_string_in_a_json_field_stays_a_string(engine):
    engine.fields.define(Invoice, "extra", "json")
    for text in [*LOOKALIKES, "", " "]:
        engine.values.set(Invoice, "a", {"extra": text})
        assert engine.values.get(Invoice, "a") == {"extra": text}
    for change in engine.values.history(Invoice, "a")[1:]:
        engine.values.revert(Invoice, "a", change)
        assert engine.values.get(Invoice, "a") == {"extra": change.before}


def test_json_keeps_its_kind_through_files(engine, cli, write):
    given = dict(enumerate([*LOOKALIKES, 12345, True, {"a": "1"}, ["1"]]))
    wanted = {str(id): value for id, value in given.items()}
    lines = "".join(json.dumps({"id": id, "extra": value}) + "\n" for id, value in given.items())
    options = ("--id", "id", "--field", "extra=json")
    assert cli("import-values", "case", write("rows.jsonl", lines), *options).status == 0
    assert held(engine, "extra", Case) == wanted
    listed = write("rows.csv", cli("list", "case", "--csv").out)
    assert cli("import-values", "case", listed, *options, "--json").json["changed"] == 0
    assert engine.values.from_row(Case, {"extra": '"12"'}) == {"extra": "12"}
    with pytest.raises(InvalidValue, match="is not JSON"):
        engine.values.from_row(Case, {"extra": "plain"})


@pytest.mark.parametrize("default", ["12", 12, "plain", {"a": "1"}])
def test_a_json_default_keeps_its_kind(engine, open_engine, new_url, cli, default):
    engine.fields.define(Invoice, "own", "json", default=default)
    engine.fields.update(Invoice, "own", label="Own")
    cli("fields", "define", "invoice", "typed", "json", "--default", json.dumps(default))
    other = open_engine(url=new_url())
    other.fields.load(json.loads(json.dumps(engine.fields.export())))
    assert [field.default for field in other.fields.list(Invoice)] == [default] * 2
    engine.values.initialize(Invoice, "a")
    assert engine.values.get(Invoice, "a") == {"own": default, "typed": default}


def test_a_retired_choice_survives_a_change_of_type(engine):
    fields = engine.fields
    fields.define(Invoice, "s", "select", choices=["1", "2"])
    engine.values.set(Invoice, "a", {"s": "1"})
    options = fields.set_choice(Invoice, "s", "1", retired=True).options
    for type, given, value in [
        ("multi_select", options, ["1"]),
        ("select", {}, "1"),
        ("integer", {}, 1),
        ("select", options, "1"),
    ]:
        fields.change_type(Invoice, "s", type, **given)
        assert engine.values.get(Invoice, "a") == {"s": value}
        if type != "integer":
            with pytest.raises(InvalidValue, match="retired"):
                engine.values.set(Invoice, "b", {"s": value})


class Blobs(dict):
    def put(self, tenant, digest, content):
        self[tenant, digest] = content

    def get(self, tenant, digest):
        return super().get((tenant, digest))


@pytest.mark.parametrize("found", [None, b"damaged"])
def test_an_export_that_lacks_an_attachment_fails_and_leaves_nothing_that_looks_whole(
    engine, open_engine, new_url, cli, tmp_path, found
):
    ours = open_engine(blobs=(blobs := Blobs()))
    ours.fields.define(Invoice, "scan", "file")
    ours.values.set(Invoice, "a", {"scan": b"signed"})
    (folder := tmp_path / "backups").mkdir()
    ours.export(earlier := folder / "earlier.jsonl")
    whole = earlier.read_bytes()
    assert "--app" in cli("export", folder / "new.jsonl.gz").error
    blobs.update(dict.fromkeys(blobs, found))
    for target in (earlier, stream := io.BytesIO()):
        with pytest.raises(NotFound, match="attachment"):
            ours.export(target)
    assert (list(folder.iterdir()), earlier.read_bytes()) == ([earlier], whole)
    with pytest.raises(InvalidInput, match="cut off"):
        open_engine(url=new_url()).restore(stream)


def test_text_that_looks_like_an_attachment_does_not_stop_an_export(engine):
    engine.fields.define(Invoice, "notes", "text_array")
    engine.values.set(Invoice, "a", {"notes": [f',"digest.t:{"a" * 64}', 'size.i:1"']})
    engine.export(file := io.BytesIO())
    assert b'"kind":"end"' in file.getvalue()


@pytest.mark.parametrize("name", ["store.jsonl", "store.jsonl.gz"])
def test_export_and_restore_take_a_path(engine, open_engine, new_url, tmp_path, name):
    engine.export(str(path := tmp_path / name))
    assert path.read_bytes().startswith(b"\x1f\x8b") == name.endswith(".gz")
    assert open_engine(url=new_url()).restore(path).events == engine.position()


def test_restore_takes_a_pipe(engine, open_engine, new_url):
    reading, writing = os.pipe()
    with open(writing, "wb") as pipe:
        engine.export(pipe)
    with open(reading, "rb") as pipe:
        assert open_engine(url=new_url()).restore(pipe).events == engine.position()


@pytest.mark.parametrize("file", [io.StringIO(), None, b"path"])
def test_export_and_restore_say_what_they_take(engine, file):
    for call in (engine.export, engine.restore):
        with pytest.raises(InvalidInput, match="binary mode"):
            call(file)


def test_an_export_never_replaces_its_own_store(open_engine, tmp_path):
    engine = open_engine(url=str(path := tmp_path / "own.db"))
    for target in (path, f"{path}-wal"):
        with pytest.raises(InvalidInput, match="the store itself"):
            engine.export(target)
