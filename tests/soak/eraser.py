"""An eraser: two versions of the code take turns to erase, and both are read from meanwhile."""

import threading
import time
from contextlib import suppress
from itertools import count, cycle, product
from random import Random

from erstwhile import NotFound
from tests.soak.guest_questions import ABOUT_GUESTS
from tests.soak.model.guests import PARTY, REGULARS, TENANT, secret_of
from tests.soak.patience import patiently
from tests.soak.reader import Reader

KINDS = ["fields", "record", "person"]


class Eraser:
    def __init__(self, apps, journal, seed):
        self._apps, self._journal = apps, journal
        self._random = Random(f"{seed} {journal.name}")

    def run(self, stopping):
        readers = [threading.Thread(target=self._read, args=[app, stopping]) for app in self._apps]
        for reader in readers:
            reader.start()
        turns = list(product(KINDS, self._apps))
        # A life may be too short for all of them.
        self._random.shuffle(turns)
        for number, (kind, app) in zip(count(), cycle(turns)):
            if stopping.wait(self._random.uniform(0, 0.3)):
                break
            op = f"{self._journal.name}-{number}"
            getattr(self, f"_{kind}")(app, op)
            self._journal.note("erased", kind=kind, op=op, is_newer=app.version.is_newer)
        for reader in readers:
            reader.join()

    def _read(self, app, stopping):
        reader = Reader(app, self._journal)
        for question in cycle(ABOUT_GUESTS):
            if stopping.is_set():
                return
            reader.ask(question, None)
            time.sleep(0.01)

    def _sign(self, id, secret="nothing", actor=None):
        """By either version, which need not be the one that erases."""
        app = self._random.choice(self._apps)
        event = app.Signed(email=secret, phone=secret, party=PARTY)
        patiently(app.engine.fire, app.Guest, id, event, actor=actor)

    def _fields(self, app, op):
        # Later erasures of the regular could make up for this one. The caller has no others.
        for id in (self._random.choice(REGULARS), f"caller-{op}"):
            self._sign(id, secret_of(op))
            with suppress(NotFound):  # A fail-over has taken it.
                patiently(app.engine.values.set, app.Guest, id, {"allergy": secret_of(op)})
                patiently(app.engine.erase, app.Guest, id, reason=op)

    def _record(self, app, op):
        self._sign(id := f"visitor-{op}", secret_of(op))
        with suppress(NotFound):  # A fail-over has taken it.
            patiently(app.engine.erase, app.Guest, id, whole=True, reason=op)

    def _person(self, app, op):
        self._sign(self._random.choice(REGULARS), actor=secret_of(op))
        event = app.Signed(email="nothing", phone="nothing", party=PARTY)
        with app.engine.scope(TENANT):
            patiently(app.engine.fire, app.Guest, "lodger", event, actor=secret_of(op))
        patiently(app.engine.erase_person, secret_of(op), reason=op)
