"""The read requests that are made in a scope. Each must get what it sees, and nothing else."""

from contextlib import suppress

from erstwhile import F, NotFound
from tests.soak.expectations import expect
from tests.soak.model.lockers import ALL_LABELS, LOCKERS, OVERALL


def _owners(lockers):
    return sorted((each.id, each.tenant, each.workspace, each.stamps) for each in lockers)


def _expected_owners(scope, ids):
    return sorted((id, scope.tenant, LOCKERS[id], scope.tenant) for id in ids)


def scoped_get(app, scope):
    found = []
    with app.engine.scope(*scope):
        for id in LOCKERS:
            with suppress(NotFound):
                found.append(app.engine.get(app.Locker, id))
    expect(_owners(found), _expected_owners(scope, scope.lockers()))


def scoped_find(app, scope):
    with app.engine.scope(*scope):
        expect(_owners(app.engine.find(app.Locker)), _expected_owners(scope, scope.lockers()))
        expect(app.engine.find(app.Locker, where=F("stamps") != scope.tenant), [])
        expect(app.engine.counts(app.Locker), {"in_use": len(scope.lockers())})


def scoped_history(app, scope):
    with app.engine.scope(*scope):
        records = app.engine.history(app.Locker, scope.lockers()[0])
    expect({record.event.stamp for record in records}, {scope.tenant})


def scoped_lookup(app, scope):
    with app.engine.scope(*scope):
        for label in ALL_LABELS:
            holders = app.engine.lookup(app.Locker, "label", label)
            # Labels move all the time, so one may have no holder. None has two.
            allowed = [each.id for each in holders if each.id in scope.lockers()][:1]
            expect(_owners(holders), _expected_owners(scope, allowed))


def scoped_rows(app, scope):
    keys = scope.lockers() if scope.workspace else [*scope.lockers(), OVERALL]
    expected = sorted((key, scope.tenant) for key in keys)
    with app.engine.scope(*scope):
        expect(_stamps_of_rows(app, app.InlineUsage), expected)
        # This one may be behind, and then has yet to learn whom the overall row belongs to.
        rows = _stamps_of_rows(app, app.Usage)
    expect([row for row in rows if row not in [*expected, (OVERALL, scope.tenant)]], [])


def _stamps_of_rows(app, projection):
    return sorted((item.key, item.row.stamps) for item in app.engine.projection(projection).find())


IN_A_SCOPE = [scoped_get, scoped_find, scoped_history, scoped_lookup, scoped_rows]
