"""Waits out the errors that the docs allow for while the store is away."""

import time

from erstwhile import OutcomeUnknown, StoreBusy, StoreUnavailable

AWAY = (OutcomeUnknown, StoreBusy, StoreUnavailable)


def patiently(call, *arguments, **options):
    while True:
        try:
            return call(*arguments, **options)
        except AWAY:
            time.sleep(0.1)
