"""A subscriber that does what the docs ask of it when the log goes back."""

from contextlib import ExitStack

from erstwhile import LogRewound
from tests.soak import event_names
from tests.soak.patience import patiently
from tests.support.processes import eventually


class Follower:
    def __init__(self, engine, types):
        self._engine, self._types = engine, types
        self._start = patiently(engine.position)
        self._open = ExitStack()
        self._rewinds = []
        self.records = []
        self._subscribe(self._start)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._open.close()

    def _subscribe(self, after):
        self._open.close()
        subscription = patiently(self._engine.subscribe, *self._types, after=after)
        self._subscription = self._open.enter_context(subscription)

    def read_until(self, condition):
        def read_and_judge():
            self._read()
            return condition()

        eventually(read_and_judge)

    def read_past(self, record):
        """Until it has got that very event."""
        name = event_names.of_record(record)
        self.read_until(lambda: name in map(event_names.of_record, self.records))

    def _read(self):
        try:
            while record := patiently(self._subscription.poll):
                self.records.append(record)
        except LogRewound as error:
            self._rewinds.append(error.position)
            self.records = [each for each in self.records if each.position <= error.position]
            self._subscribe(error.position)

    def account(self):
        """What it was told, for the journal."""
        return {
            "types": [cls.__stored_name__ for cls in self._types],
            "after": self._start,
            "upto": self.records[-1].position,
            "events": [event_names.of_record(record) for record in self.records],
            "rewinds": self._rewinds,
        }
