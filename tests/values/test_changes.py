import pytest

from erstwhile import InvalidInput, InvalidValue
from tests.support.models import Drafted, Invoice, day


@pytest.fixture
def values(engine):
    engine.fields.define(Invoice, "n", "decimal")
    return engine.values


def story(values, id="a"):
    return [(change.change, change.before, change.after) for change in values.history(Invoice, id)]


def test_no_value_and_none_stay_distinct_and_the_same_value_is_no_change(engine, values):
    with engine.context(actor="ada", why="test"):
        for value in (None, None, "1.0", "1.00", None):
            values.set(Invoice, "a", {"n": value})
    values.unset(Invoice, "a", "n")
    assert story(values) == [
        ("create", None, None),
        ("update", None, 1),
        ("update", 1, None),
        ("destroy", None, None),
    ]
    first = values.history(Invoice, "a", "n")[0]
    assert (first.actor, first.context, first.at) == ("ada", {"why": "test"}, day(0))


def test_revert_restores_a_changes_before_under_todays_rules(engine, values):
    for value in (1, 2, 3):
        values.set(Invoice, "a", {"n": value})
    create, update, _ = values.history(Invoice, "a")
    values.revert(Invoice, "a", update)
    values.revert(Invoice, "a", create)
    values.revert(Invoice, "a", values.history(Invoice, "a")[-1])
    assert story(values)[3:] == [("update", 3, 1), ("destroy", 1, None), ("create", None, 1)]
    with pytest.raises(InvalidInput, match="another record"):
        values.revert(Invoice, "b", update)
    engine.fields.update(Invoice, "n", min=2)
    with pytest.raises(InvalidValue):
        values.revert(Invoice, "a", update)


def test_a_record_can_be_restored_to_a_moment(engine, values, clock):
    engine.fields.define(Invoice, "note", "json")
    values.set(Invoice, "a", {"note": "text"})
    clock.now = day(1)
    values.set(Invoice, "a", {"n": 2, "note": [1]})
    values.restore(Invoice, "a", at=day(0))
    assert values.get(Invoice, "a") == {"note": "text"}


def test_a_bulk_write_is_whole_or_skips_and_can_be_undone(values):
    values.set(Invoice, "a", {"n": 1})
    given = {"a": {"n": 5}, "b": {"n": 5}, "c": {"n": "x"}}
    with pytest.raises(InvalidValue, match="'c'"):
        values.set_many(Invoice, given)
    written = values.set_many(Invoice, given | {"nobody": {}}, skip_invalid=True)
    assert (written.changed, sorted(written.invalid)) == (["a", "b"], ["c", "nobody"])
    assert {values.history(Invoice, id)[-1].transaction for id in "ab"} == {written.transaction}
    assert values.revert_transaction(written.transaction) == 2
    assert values.get_many(Invoice, ["a", "b"]) == {"a": {"n": 1}, "b": {}}


@pytest.mark.parametrize("moment", [{}, {"at": day(1)}])
def test_a_bulk_read_takes_a_fixed_number_of_statements(engine, values, monkeypatch, moment):
    ids = [str(n) for n in range(1000)]
    with engine.transaction():
        for id in ids:
            engine.fire(Invoice, id, Drafted())
        values.set_many(Invoice, ids, {"n": 1})
    store, statements = engine.internals.store, []
    real = store._execute
    monkeypatch.setattr(store, "_execute", lambda *call: statements.append(call) or real(*call))

    def cost(some):
        statements.clear()
        assert values.get_many(Invoice, some, **moment)[some[-1]] == {"n": 1}
        return len(statements)

    assert cost(ids) == cost(ids[:2])


def test_hooks_run_after_the_commit_in_order_and_never_fail_it(engine, values, caplog):
    seen = []
    values.on_change(lambda change: 1 / 0)
    values.on_change(lambda change: seen.append((change.id, change.after, change.context)))
    with engine.context(why="x"), engine.transaction():
        values.set_many(Invoice, ["b", "a"], {"n": 1})
        assert (seen, values.get(Invoice, "a")) == ([], {"n": 1})
    assert seen == [("b", 1, {"why": "x"}), ("a", 1, {"why": "x"})]
    assert "ZeroDivisionError" in caplog.text
