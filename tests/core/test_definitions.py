import pickle
from uuid import UUID, uuid4

import pytest
from pydantic import Field

import erstwhile
from erstwhile import ANY, Aggregate, DefinitionError, Engine, Event, Lifecycle
from erstwhile import Transition as T
from tests.support.models import Drafted, Invoice, LineAdded, Paid, Sent

NEW = T(Drafted, to="draft")


@pytest.mark.parametrize(
    ("define", "cause"),
    [
        (lambda: Lifecycle(NEW, T(Paid, source="sent", to="paid")), "unreachable.*'paid', 'sent'"),
        (lambda: Lifecycle(NEW, terminal=["payed"]), "unreachable.*payed"),
        (lambda: Lifecycle(NEW, T(Sent, source="draft"), terminal=["draft"]), "leaves the term"),
        (lambda: Lifecycle(T(Sent, source="draft")), "no event creates"),
        (lambda: Lifecycle(NEW, T(Drafted, to="other")), "ambiguous"),
        (lambda: Lifecycle(NEW, T(Sent, source="draft"), T(Sent, source=ANY)), "ambiguous"),
        (lambda: Lifecycle(NEW, NEW), "ambiguous"),
        (lambda: Lifecycle(NEW, snapshots=[erstwhile.snapshots.Every]), "not a strategy"),
        (lambda: Lifecycle(NEW, claims=["email"]), "map a name to a function"),
        (lambda: T(Drafted), "needs to="),
        (lambda: T(Sent, source=[]), "empty source"),
        (lambda: T(Sent(), source="draft"), "subclass of Event"),
        (lambda: T(Sent, source="draft", guards=len), "list of functions"),
        (lambda: erstwhile.snapshots.Count(0), "1 or more"),
    ],
)
def test_a_faulty_lifecycle_fails_where_it_is_defined(define, cause):
    with pytest.raises(DefinitionError, match=cause):
        define()


def test_a_computed_target_turns_the_reachability_check_off():
    lifecycle = Lifecycle(T(Drafted, to=lambda *_: "x"), T(Paid, source="x", to="paid"))
    assert lifecycle.states == ("x", "paid")


def test_stored_names_come_from_class_names_or_are_given():
    class HTTPCallMade(Event): ...

    class Other(Event, name="made.v2"): ...

    names = [cls.__stored_name__ for cls in (Invoice, LineAdded, HTTPCallMade, Other)]
    assert names == ["invoice", "line_added", "http_call_made", "made.v2"]


def test_stored_names_are_unique_within_an_engine_only():
    class Twin(Invoice, name="invoice"): ...

    with pytest.raises(DefinitionError, match="two types are stored as 'invoice'"):
        Engine(":memory:", [Invoice, Twin])
    with Engine(":memory:", [Twin]) as engine:
        assert type(engine.fire(Twin, "a", Drafted())) is Twin


def test_a_type_may_not_redeclare_the_engines_fields():
    with pytest.raises(DefinitionError, match="state is set by the engine"):

        class Address(Aggregate):
            state: str = "KS"


def test_a_default_that_a_replay_could_not_repeat_is_refused():
    with pytest.raises(DefinitionError, match="default that varies"):

        class Thing(Aggregate):
            token: UUID = Field(default_factory=uuid4)


def test_every_error_is_ours_and_crosses_processes():
    error = pickle.loads(pickle.dumps(erstwhile.Conflict("invoice", "a", 1, 2)))
    assert (error.expected, error.actual) == (1, 2)
    assert "invoice 'a' is at version 2, not the expected version 1" in str(error)
    exported = [getattr(erstwhile, name) for name in erstwhile.__all__]
    errors = [e for e in exported if isinstance(e, type) and issubclass(e, Exception)]
    assert all(issubclass(e, erstwhile.ErstwhileError) for e in errors)
