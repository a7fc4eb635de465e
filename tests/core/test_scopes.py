import pytest

from erstwhile import AccessDenied, InvalidInput, NotFound, ScopeRequired
from tests.support.models import T0, Added, Counter, Drafted, Order, Voided


def test_a_scoped_type_needs_a_scope(engine):
    for call in (
        lambda: engine.fire(Order, "a", Drafted()),
        lambda: engine.get(Order, "a"),
        lambda: engine.can(Order, "a", Drafted()),
        lambda: engine.find(Order),
        lambda: engine.counts(Order),
    ):
        with pytest.raises(ScopeRequired):
            call()
    with pytest.raises(InvalidInput, match="needs a tenant"):
        engine.scope(None, "north")


def test_ids_are_per_tenant_and_other_types_are_shared(engine):
    for tenant in "ab":
        with engine.scope(tenant):
            engine.fire(Order, "1", Drafted(customer=tenant))
            engine.fire(Counter, "all", Added())
    with engine.scope("a"):
        assert [order.customer for order in engine.find(Order)] == ["a"]
    assert engine.get(Counter, "all").total == 2


@pytest.mark.parametrize("moment", [{}, {"at": T0}])
def test_a_workspace_sees_its_own_records_and_the_tenant_wide_ones(engine, moment):
    for workspace in (None, "north", "south"):
        with engine.scope("t", workspace):
            engine.fire(Order, workspace or "all", Drafted())
    with engine.scope("t", "north"):
        assert [order.id for order in engine.find(Order, **moment)] == ["all", "north"]
        assert engine.counts(Order, **moment) == {"draft": 2}
        with pytest.raises(NotFound):
            engine.get(Order, "south", **moment)
        with pytest.raises(NotFound):
            engine.fire(Order, "south", Voided())
        with pytest.raises(AccessDenied):
            engine.fire(Order, "south", Drafted())
        assert engine.fire(Order, "all", Voided()).workspace is None
    with engine.scope("t"):
        assert engine.fire(Order, "south", Voided()).workspace == "south"


def test_unscoped_allows_only_queries_whose_results_say_their_tenant(engine):
    for tenant in "ba":
        with engine.scope(tenant):
            engine.fire(Order, "1", Drafted())
    with engine.unscoped():
        [first] = engine.find(Order, limit=1)
        assert [first.tenant, *(o.tenant for o in engine.find(Order, after=first))] == ["a", "b"]
        assert engine.counts(Order) == {"draft": 2}
        with pytest.raises(ScopeRequired):
            engine.fire(Order, "1", Voided())


def test_resolvers_supply_what_no_block_sets(open_engine):
    engine = open_engine(scope_resolver=lambda: ("t", "north"), actor_resolver=lambda: "ada")
    assert engine.fire(Order, "1", Drafted()).workspace == "north"
    assert engine.history(Order, "1")[0].actor == "ada"
    with engine.scope("u"), engine.context(actor="lee"):
        assert engine.fire(Order, "1", Drafted()).tenant == "u"
        assert engine.history(Order, "1")[0].actor == "lee"
