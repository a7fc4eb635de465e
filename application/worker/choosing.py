"""Chooses which entries a worker takes next: only what it can start soon, and from every tenant."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import chain, zip_longest

from erstwhile.infrastructure.store.leases import Startable
from erstwhile.infrastructure.store.rows import Entry

SOON = 0.1
"""A thread is given about this many seconds of work at a time."""

_MOST = 200
_REMEMBERED = 5000


class Chooser:
    """It learns how long each handler takes. One that it has not met counts as slow."""

    def __init__(self) -> None:
        self._seconds: dict[tuple[str, str], float] = {}
        self._last_served: dict[str, int] = {}
        self._turn = 0
        self._last_other_tenant: str | None = None

    def cost(self, entry: Entry) -> float:
        """How much of a thread's share an entry is likely to take."""
        return min(SOON, self._seconds.get(_work(entry), SOON))

    def took(self, entry: Entry, seconds: float) -> None:
        """Learn from one delivery. Bad news counts for more than good."""
        if len(self._seconds) > _REMEMBERED:
            self._seconds.clear()
        work, seconds = _work(entry), min(seconds, 2 * SOON)
        known = self._seconds.get(work, seconds)
        self._seconds[work] = known + (seconds - known) / (2 if seconds > known else 5)

    def choose(self, startable: Startable, room: float, *, takes_suspect: bool) -> list[Entry]:
        """Entries for `room` seconds of work, in the order in which they are to start.

        A suspect is an entry whose lease ran out, perhaps because it killed its worker. Only one is
        taken at a time, so that the guilty one is found.
        """
        candidates, others = startable.oldest(_MOST), []
        if len(candidates) == _MOST:
            busiest, _ = Counter(entry.tenant for entry in candidates).most_common(1)[0]
            others = startable.of_other_tenants(busiest, self._last_other_tenant, _MOST)
            candidates = sorted({*candidates, *others}, key=lambda each: (each.position, each.rank))
        known_seconds = sum(self._seconds.get(_work(entry), 0) for entry in candidates)
        if others or known_seconds > room:
            candidates = list(self._by_turns(candidates))
        chosen = self._fitting(candidates, room, takes_suspect)
        self._note_served(chosen, others)
        return chosen

    def _by_turns(self, entries: Sequence[Entry]) -> Iterator[Entry]:
        by_tenant = defaultdict(list)
        for entry in entries:
            by_tenant[entry.tenant].append(entry)
        tenants = sorted(by_tenant, key=lambda tenant: self._last_served.get(tenant, 0))
        return filter(None, chain(*zip_longest(*map(by_tenant.__getitem__, tenants))))

    def _fitting(self, candidates: list[Entry], room: float, takes_suspect: bool) -> list[Entry]:
        chosen: list[Entry] = []
        in_lane: dict[str, float] = defaultdict(float)
        for entry in candidates:
            if room < SOON / 1000 or len(chosen) == _MOST:
                break
            # A lane runs on one thread, and must have no gap.
            if in_lane[entry.lane] >= SOON or (entry.lease and not takes_suspect):
                in_lane[entry.lane] = SOON
                continue
            cost = SOON if entry.lease else self.cost(entry)
            if chosen and cost > room + SOON / 1000:
                break
            chosen.append(entry)
            room -= cost
            in_lane[entry.lane] += cost
            takes_suspect &= not entry.lease
        return chosen

    def _note_served(self, chosen: list[Entry], others: list[Entry]) -> None:
        if len(self._last_served) > _REMEMBERED:
            self._last_served.clear()
        for entry in chosen:
            self._turn += 1
            self._last_served[entry.tenant] = self._turn
        served = {entry.tenant for entry in chosen}
        for entry in others:
            if entry.tenant not in served:
                break
            self._last_other_tenant = entry.tenant


def _work(entry: Entry) -> tuple[str, str]:
    """A timer's handler ends in its deadline, which says nothing about its cost."""
    handler = entry.handler
    return entry.type, handler.rpartition(" ")[0] if handler.startswith("timer ") else handler
