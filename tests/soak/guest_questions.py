"""The read requests about guests. No erasure changes their answers."""

from erstwhile import F
from tests.soak.expectations import expect
from tests.soak.model.guests import REGULARS

_IS_REGULAR = F("kind") == "regular"


def _expect_regulars(app, guests):
    found = [(guest.id, guest.score) for guest in guests if guest.kind == "regular"]
    expect(found, [(id, app.version.weight) for id in REGULARS])


def guest_count(app, _):
    expect(app.engine.count(app.Guest, where=_IS_REGULAR), len(REGULARS))
    expect(app.engine.count(app.Guest, where=F("tier") == "gold"), len(REGULARS))


def guest_summary(app, _):
    found = app.engine.summarize(app.Guest, by="kind", where=_IS_REGULAR)
    expect(found, [{"kind": "regular", "count": len(REGULARS)}])


def guest_find(app, _):
    _expect_regulars(app, app.engine.find(app.Guest))
    _expect_regulars(app, app.engine.iterate(app.Guest))


def guest_lookup(app, _):
    _expect_regulars(app, app.engine.lookup(app.Guest, "kind", "regular"))


def guest_get(app, _):
    _expect_regulars(app, [app.engine.get(app.Guest, id) for id in REGULARS])


def guest_past(app, _):
    position = app.engine.position() - 1
    _expect_regulars(app, app.engine.iterate(app.Guest, position=position))
    _expect_regulars(app, [app.engine.get(app.Guest, id, position=position) for id in REGULARS])


def guest_rows(app, _):
    for projection in (app.GuestBook, app.InlineGuestBook):
        rows = app.engine.projection(projection).find(where=_IS_REGULAR)
        found = [(item.key, item.row.score) for item in rows]
        expect(found, [(id, app.version.weight) for id in REGULARS])


ABOUT_GUESTS = [
    *(guest_count, guest_summary, guest_find, guest_lookup),
    *(guest_get, guest_past, guest_rows),
]
