"""The read requests. Each is about a record whose write has been acknowledged.

Each raises `WrongAnswer` unless it gets what that write, and its own version's code, must give.
"""

from erstwhile import F, UnreadableEvent
from tests.soak.expectations import WrongAnswer, expect
from tests.soak.guest_questions import ABOUT_GUESTS
from tests.soak.model.accounts import TOTAL
from tests.soak.model.members import Listing, registration
from tests.soak.tenant_questions import IN_A_SCOPE
from tests.support.processes import PATIENCE


def _expect_member(app, found, id):
    expected = (id, registration(id).email, app.version.weight)
    expect([(member.id, member.email, member.score) for member in found], [expected])


def _expect_listing(app, found, id):
    expect(found, Listing(email=registration(id).email, score=app.version.weight))


def get(app, id):
    _expect_member(app, [app.engine.get(app.Member, id)], id)


def find(app, id):
    found = app.engine.find(app.Member, where=F("city") == registration(id).city)
    _expect_member(app, found, id)


def lookup(app, id):
    for name in app.version.lookups:
        key = getattr(registration(id), name)
        _expect_member(app, app.engine.lookup(app.Member, name, key), id)


def counts(app, _):
    """Members are only ever added, so their number lies between those before and after."""
    engine = app.engine
    before = engine.position()
    found = engine.counts(app.Member)["active"]
    after = engine.position()
    least = engine.counts(app.Member, position=before)["active"]
    most = engine.counts(app.Member, position=after)["active"]
    if not least <= found <= most:
        raise WrongAnswer(f"got {found}, not between {least} and {most}")


def inline_projection(app, id):
    _expect_listing(app, app.engine.projection(app.InlineDirectory).get(id), id)


def async_projection(app, id):
    directory = app.engine.projection(app.Directory)
    directory.wait(timeout=PATIENCE)
    _expect_listing(app, directory.get(id), id)


def ledger_total(app, _):
    expect(sum(account.balance for account in app.engine.find(app.Account)), TOTAL)
    rows = app.engine.projection(app.InlineBalances).find()
    expect(sum(item.row.amount for item in rows), TOTAL)


def flagged_record(app, id):
    """It keeps its claim in every version, and only the newer ones can read it."""
    event = registration(id).model_copy(update={"nickname": "impostor"})
    expect(app.engine.can(app.Member, "impostor", event), False)
    try:
        is_flagged = app.engine.get(app.Member, id).version > 1
    except UnreadableEvent:
        if app.version.is_newer:
            raise
    else:
        expect((app.version.is_newer, is_flagged), (True, True))


ABOUT_A_MEMBER = [get, find, lookup, counts, inline_projection, async_projection]
QUESTIONS = [*ABOUT_A_MEMBER, *IN_A_SCOPE, *ABOUT_GUESTS, ledger_total, flagged_record]
