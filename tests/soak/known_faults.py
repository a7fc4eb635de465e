"""Errors that the engine raises or logs today, though the docs do not allow for them.

None of them stores anything wrong. A process notes one and goes on, and the report counts them.
When the engine is mended, delete the fault here, so that it fails the run.
"""

import re
import time

from erstwhile import LogRewound, NotFound, StoreUnavailable
from erstwhile.projections.rebuild.rebuilding import Superseded
from tests.soak.patience import patiently


def tolerate(error, journal):
    """Whether the error is a known one. `checks.losses` sees to it that a loss explains it."""
    if isinstance(error, LogRewound):
        # Whatever catches derived rows up fails if its goal has just been lost.
        position = re.search(r"read at position (\d+)", str(error))[1]
        journal.note("known fault", fault="a lost goal", position=int(position))
        return True
    if isinstance(error, NotFound) and (run := re.match(r"erstwhile\.run '(\w+)'", str(error))):
        # A rebuild fails if the run that merely reports on it has been lost.
        journal.note("known fault", fault="a rebuild's lost run", run=run[1])
        return True
    return False


def tolerate_logged(message, error, journal):
    """The same for what a worker logs."""
    if isinstance(error, StoreUnavailable) and "its table cannot take the name" in message:
        journal.note("known fault", fault="an outage blamed on a projection")
        return True
    return isinstance(error, LogRewound) and tolerate(error, journal)


def tolerantly(journal, call, *arguments):
    while True:
        began = time.time()
        try:
            return patiently(call, *arguments)
        except Superseded:
            # A rebuild whose new generation has been lost takes that for another rebuild's doing.
            journal.note("known fault", fault="a rebuild's lost generation", began=began)
        except Exception as error:
            if not tolerate(error, journal):
                raise
