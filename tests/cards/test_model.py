"""Cards, their teams and their values, in tenants and workspaces, compared with a plain model."""

from collections import Counter
from copy import deepcopy
from dataclasses import dataclass, field
from random import Random

import pytest

from erstwhile import SYSTEM, Card, F, NotFound, Refused

PLACES = [("acme", None), ("acme", "north"), ("acme", "south"), ("globex", None)]
PARTS, ACTORS = "ABCDE", ["ada", "kim"]


class No(Exception):
    """The model refuses."""


@dataclass(eq=False)
class Page:
    tenant: str
    workspace: str | None
    name: tuple
    link: str | None = None
    type: str | None = None
    owners: set = field(default_factory=set)
    rank: int | None = None
    in_passing: bool = False

    @property
    def content(self):
        return f"[[{self.link}#top]]" if self.link else ""

    def needs(self):
        return {*(self.name if len(self.name) > 1 else ()), self.type} - {None}

    def shown(self):
        facts = self.content, self.type or "Basic", self.owners, self.rank
        return (self.workspace or "", "+".join(self.name)), facts


class Model(list):
    """The live cards. A name has one part or two."""

    def at(self, place, name):
        return next((p for p in self if (p.tenant, p.workspace, p.name) == (*place, name)), None)

    def seen_from(self, place, name):
        return self.at(place, name) or self.at((place[0], None), name)

    def candidates(self, place, name):
        if page := self.seen_from(place, name):
            return [page]
        return [] if place[1] else [p for p in self if (p.tenant, p.name) == (place[0], name)]

    def get(self, place, name, actor=SYSTEM):
        found = self.candidates(place, name)
        if len(found) != 1 or not (actor is SYSTEM or actor in found[0].owners):
            raise No
        return found[0]

    def visible(self, place):
        tenant, workspace = place
        seen = (p for p in self if p.tenant == tenant)
        return [p for p in seen if not workspace or p.workspace in (None, workspace)]

    def listed(self, place):
        shown = self.visible(place)
        return [p for p in shown if not place[1] or self.seen_from(place, p.name) is p]

    def dependents(self, place, page):
        """Those whose part, type or link means this card."""
        [part, *more] = page.name
        found = []
        for other in [] if more else self.visible((page.tenant, None)):
            home = other.tenant, other.workspace
            is_needed = part in other.needs()
            means_it = self.candidates(home, page.name) == [page]
            is_loose = page.workspace and not other.workspace and place[1] and not is_needed
            if (
                other is not page
                and means_it
                and (is_needed or other.link == part)
                and not is_loose
            ):
                if is_needed and other not in self.visible(place):
                    raise No
                found.append(other)
        return found

    def complete(self, page, actor):
        home = page.tenant, page.workspace
        for part in page.needs():
            if not self.seen_from(home, (part,)):
                is_left = part == page.name[0]
                self.append(Page(*home, (part,), owners={actor}, in_passing=not is_left))

    def create(self, place, actor, name, link, type):
        if len(name) > 1 and not place[1] and len(left := self.candidates(place, name[:1])) == 1:
            place = place[0], left[0].workspace
        if self.seen_from(place, name):
            raise No
        self.append(page := Page(*place, name, link, type, {actor}))
        self.complete(page, actor)

    def edit(self, place, actor, name, link):
        self.get(place, name, actor).link = link

    def rename(self, place, actor, name, new):
        page, [old] = self.get(place, name, actor), name
        if new == old:
            return
        if self.seen_from((page.tenant, page.workspace), (new,)):
            raise No
        for other in [page, *self.dependents(place, page)]:
            uses_it = other is not page and old in (other.type, *other.name[1:])
            if page.in_passing and uses_it and actor not in other.owners:
                raise No
            if other.workspace and self.at((other.tenant, other.workspace), (new,)) not in (
                None,
                page,
            ):
                raise No
            renamed = tuple(new if part == old else part for part in other.name)
            if self.at((other.tenant, other.workspace), renamed) not in (None, other):
                raise No
            other.name = renamed
            other.link, other.type = (new if x == old else x for x in (other.link, other.type))

    def delete(self, place, actor, name):
        page = self.get(place, name, actor)
        dependents = self.dependents(place, page)
        self.remove(page)
        staying = []
        for other in dependents:
            if other.name[0] == name[0] or (name[0] in other.name and actor in other.owners):
                self.remove(other)
            elif name[0] in other.needs():
                staying.append(other)
        home = page.tenant, page.workspace
        if staying and not self.seen_from(home, name):
            if page.in_passing or all(actor in other.owners for other in staying):
                raise No
            self.append(Page(*home, name, in_passing=True))

    def share(self, place, actor, name, rank):
        page = self.get(place, name)
        page.owners, page.rank = page.owners | {actor}, rank


def perform(engine, kind, actor, name, *more):
    """Returns the act, if the step is one."""
    cards, name = engine.cards, "+".join(name)
    if kind == "share":
        id = cards.get(name).id
        engine.memberships.of(Card, id).add(actor, role="owner", actor=SYSTEM)
        engine.values.set(Card, id, {"rank": more[0]}, actor=actor)
        return None
    if kind == "rename":
        return cards.update(name, name=more[0], actor=actor).act
    if kind == "delete":
        is_allowed = cards.can(name, "delete", actor=actor)
        try:
            act = cards.delete(name, actor=actor).act
        except (Refused, NotFound):
            assert not is_allowed
            raise
        assert is_allowed
        return act
    content = Page("", "", (), link=more[0]).content
    if kind == "edit":
        return cards.update(name, content=content, actor=actor).act
    return cards.create(name, content=content, type=more[1], actor=actor).act


def next_step(random, model):
    place, actor = random.choice(PLACES), random.choice(ACTORS)
    name = tuple(random.sample(PARTS, random.choice([1, 2])))
    link = random.choice([None, *PARTS])
    kind = random.choice(["create", "create", "edit", "rename", "rename", "delete", "share"])
    if kind != "create" and model.visible(place):
        page = random.choice(model.visible(place))
        name, actor = page.name, random.choice([actor, *sorted(page.owners) * 2])
    more = {
        "create": [link, random.choice([None, None, *PARTS])],
        "edit": [link],
        "rename": [random.choice(PARTS + "FG")],
        "delete": [],
        "share": [random.randrange(3)],
    }
    return place, kind, actor, name[:1] if kind == "rename" else name, *more[kind]


def compare(engine, place, model, **moment):
    pages = model.listed(place)
    with engine.scope(*place):
        cards = engine.cards.list(**moment)
        values = engine.values.get_many(Card, [card.id for card in cards], **moment)
        found = {}
        for card in cards:
            owners = {
                each.member for each in engine.memberships.of(Card, card.id).members(**moment)
            }
            facts = card.content, card.type, owners, values[card.id].get("rank")
            found[card.workspace or "", card.name] = facts
        assert found == dict(page.shown() for page in pages)
        ranked = engine.count(Card, state="live", where=F("rank") >= 0, **moment)
        assert ranked == sum(page.rank is not None for page in model.visible(place))
        for part in PARTS:
            meant = [page.workspace for page in model.candidates(place, (part,))]
            assert engine.cards.exists(part, **moment) == bool(meant)
            if len(meant) == 1:
                assert [engine.cards.get(part, **moment).workspace] == meant


@pytest.mark.parametrize("seed", range(3))
def test_any_sequence_of_acts_and_undos_agrees_with_the_model(engine, kind, seed):
    engine.cards.roles(update="owner", delete="owner", creator="owner")
    engine.fields.define(Card, "rank", "integer")
    random, model, done = Random(f"{kind} {seed}"), Model(), Counter()
    past, to_undo = [], []
    for _ in range({"sqlite": 120, "postgres": 60}[kind]):
        if to_undo and random.random() < 0.25:
            place, act, model = to_undo.pop()
            with engine.scope(*place):
                engine.cards.undo(act, actor=SYSTEM)
            done["undo"] += 1
        else:
            place, step, *arguments = next_step(random, model)
            expected = deepcopy(model)
            try:
                getattr(expected, step)(place, *arguments)
            except No:
                with engine.scope(*place), pytest.raises((Refused, NotFound)):
                    perform(engine, step, *arguments)
                done["refusal"] += 1
                continue
            with engine.scope(*place):
                act = perform(engine, step, *arguments)
            to_undo = [] if act is None else [*to_undo, (place, act, model)]
            model = expected
            done[step] += 1
        compare(engine, (place[0], None), model)
        past.append((engine.position(), model))
    for position, then in random.sample(past, 8):
        compare(engine, random.choice(PLACES), then, position=position)
    assert done.keys() >= {"create", "rename", "delete", "undo", "refusal"}
    assert engine.verify() == []
