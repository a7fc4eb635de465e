"""What the tests of deploys do and ask again and again."""

from contextlib import suppress

from tests.deploys.versions import Joined

CROWD = [f"u{number:02}" for number in range(20)]


def join(engine, cls, *ids):
    """Create users, each with the address <id>@x, in one commit."""
    with engine.transaction():
        for id in ids:
            engine.fire(cls, id, Joined(email=f"{id}@x"))


def ids(records):
    return [record.id for record in records]


def rows(engine, projection):
    """The value of each row of a projection that has one column."""
    items = engine.projection(projection).find()
    return {item.key: value for item in items for _, value in item.row}


def generations(engine, name="user"):
    return [each for each in engine.status().generations if each.name == name]


def own_generation(engine, name="user"):
    [own] = [each for each in generations(engine, name) if each.ours]
    return own


class Interrupted(Exception): ...


def build_partly(engine, name, events):
    """Begin a rebuild, and break it off once it has done so many events."""

    def stop(name, done, total):
        if done >= events:
            raise Interrupted

    with suppress(Interrupted):
        engine.rebuild(name, progress=stop)
