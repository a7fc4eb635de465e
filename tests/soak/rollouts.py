"""Rolling deploys and rollbacks, one after another, while the other faults go on."""

from typing import NamedTuple

from tests.soak.versions import INITIAL, OLDEST, Version


class Rollout(NamedTuple):
    kind: str
    version: Version
    is_warmed_up: bool = False


def plan(random):
    """The first two are fixed, so that a short run has one build under load and one warm-up."""
    current = newest = INITIAL.number + 1
    yield Rollout("rollback", OLDEST)
    yield Rollout("deploy", Version(current), is_warmed_up=True)
    while True:
        if current > OLDEST.number and random.random() < 0.5:
            current = random.choice([current - 1, OLDEST.number])
            yield Rollout("rollback", Version(current))
        else:
            current = random.choice([max(newest, current + 1), newest + 1])
            newest = current
            yield Rollout("deploy", Version(current), is_warmed_up=random.random() < 0.3)


class Rollouts:
    """`warm_up(version)` gives the slot in which that version's warm-up runs."""

    def __init__(self, slots, warm_up, journal, random):
        self._slots, self._warm_up = slots, warm_up
        self._journal, self._random = journal, random
        self._steps = self._all_steps()
        self.versions = [INITIAL]  # All that have run, the latest first.

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._steps.close()

    def step(self):
        """Replace one process, if that is due."""
        next(self._steps)

    def _all_steps(self):
        # In the first step, the initial version has the store to itself.
        yield
        for rollout in plan(self._random):
            version = rollout.version
            is_cold = version not in self.versions and not rollout.is_warmed_up
            self.versions = [version, *(each for each in self.versions if each != version)]
            if rollout.is_warmed_up:
                yield from self._run_warm_up(version)
            yield from self._replace_all(version)
            self._journal.note(rollout.kind, version=version.number, is_cold=is_cold)

    def _run_warm_up(self, version):
        with self._warm_up(version) as slot:
            while not slot.has_ended():
                yield
            if slot.has_succeeded():
                self._journal.note("warmed up", version=version.number)
            else:
                self._journal.note("problem", text=f"the warm-up of {version} failed")

    def _replace_all(self, version):
        for slot in self._random.sample(self._slots, len(self._slots)):
            while not slot.is_working():
                yield
            how = self._random.choice(["gracefully", "by kill"])
            if how == "gracefully":
                slot.stop()
                if not slot.has_succeeded():
                    self._journal.note("problem", text=f"a {slot.role} did not end gracefully")
            slot.restart(version)
            self._journal.note("replaced", how=how)
            yield
