"""One version's derived rows are sound, and its answers equal a plain replay."""

from collections import Counter

from erstwhile import F, UnreadableEvent
from tests.soak.checks.replay import Replay
from tests.soak.model.lockers import ALL_LABELS, SCOPES
from tests.soak.model.members import SUSPECTS, registration

_MOST = 20
_UNREADABLE = "unreadable"


def problems(app, log):
    replay = Replay(log, app.version)
    for question, found, expected in [
        *_accounts(app, replay),
        *_members(app, replay),
        *_lookups(app, replay),
        *_holds(app, replay),
        *(answer for scope in SCOPES for answer in _lockers(app, replay, scope)),
    ]:
        wrong = [key for key in {*found, *expected} if found.get(key) != expected.get(key)]
        for key in sorted(wrong)[:_MOST]:
            yield f"{question} gives {found.get(key)} for {key}, and a replay {expected.get(key)}"
    yield from (f"verify: {difference}" for difference in unexplained_differences(app))


def unexplained_differences(app):
    """What `verify` finds, apart from what other versions were right to write."""
    found = app.engine.verify()
    return [each for each in found if not _is_explained(each, app.version)][:_MOST]


def _is_explained(difference, version):
    if difference.table == "erstwhile_events":
        is_suspect = any(difference.row == f"'member' {id!r}" for id in SUSPECTS)
        return is_suspect and not version.is_newer
    return "hold the same nickname" in difference.problem


def _fields(records, *names):
    return {each.id: {name: getattr(each, name) for name in names} for each in records}


def _only(records, *names):
    return {id: {name: fields[name] for name in names} for id, fields in records.items()}


def _rows(app, projection):
    return {item.key: dict(item.row) for item in app.engine.projection(projection).find()}


def _accounts(app, replay):
    names = ["balance", "score"] if app.version.is_newer else ["balance"]
    expected = _only(replay.accounts, *names)
    yield "get", _fields((app.engine.get(app.Account, id) for id in expected), *names), expected
    yield "find", _fields(app.engine.find(app.Account), *names), expected
    rows = {
        id: {"amount": account["balance"], "score": account["score"]}
        for id, account in replay.accounts.items()
    }
    for projection in (app.Balances, app.InlineBalances):
        yield projection.name, _rows(app, projection), rows


def _members(app, replay):
    engine, names = app.engine, ["email", "nickname", "city", "score"]

    def get(id):
        return _fields([engine.get(app.Member, id)], *names)[id]

    readable = {id: each for id, each in replay.members.items() if id not in replay.unreadable}
    expected = readable | dict.fromkeys(replay.unreadable, _UNREADABLE)
    yield "get", {id: _unless_unreadable(get, id) for id in expected}, expected
    is_readable = F("score") > 0
    for id in replay.unreadable:
        is_readable &= F("city") != registration(id).city
    yield "find", _fields(engine.find(app.Member, where=is_readable), *names), readable
    yield "counts", engine.counts(app.Member), {"active": len(replay.members)}
    for projection in (app.Directory, app.InlineDirectory):
        yield projection.name, _rows(app, projection), _only(replay.members, "email", "score")


def _lookups(app, replay):
    def lookup(name, key):
        return sorted(member.id for member in app.engine.lookup(app.Member, name, key))

    for name in app.version.lookups:
        expected = {
            key: ids if replay.unreadable.isdisjoint(ids) else _UNREADABLE
            for key, ids in replay.holders(name).items()
        }
        found = {key: _unless_unreadable(lookup, name, key) for key in expected}
        yield f"lookup by {name}", found, expected


def _holds(app, replay):
    yield "find", _fields(app.engine.find(app.Hold), "state"), replay.holds
    states = Counter(hold["state"] for hold in replay.holds.values())
    yield "counts", app.engine.counts(app.Hold), states


def _lockers(app, replay, scope):
    engine, names = app.engine, ["stamps", "label", "score"]
    expected = replay.lockers(scope)
    with engine.scope(*scope):
        got = _fields((engine.get(app.Locker, id) for id in expected), *names)
        found = _fields(engine.find(app.Locker), *names)
        holders = {label: engine.lookup(app.Locker, "label", label) for label in ALL_LABELS}
        rows = {each.name: _rows(app, each) for each in (app.Usage, app.InlineUsage)}
    yield f"get in {scope}", got, expected
    yield f"find in {scope}", found, expected
    held = {label: _fields(each, *names) for label, each in holders.items() if each}
    labels = {locker["label"]: {id: locker} for id, locker in expected.items()}
    yield f"lookup in {scope}", held, labels
    for name, each in rows.items():
        yield f"{name} in {scope}", each, replay.usage(scope)


def _unless_unreadable(read, *arguments):
    try:
        return read(*arguments)
    except UnreadableEvent:
        return _UNREADABLE
