"""The small billing application behind `erstwhile demo`."""

from datetime import timedelta

from erstwhile.demo.billing import Invoice
from erstwhile.engine import Engine
from erstwhile.projections.read_models.time_in_state import TimeInState
from erstwhile.runtime.call_context import Clock


def app(url: str, clock: Clock | None = None) -> Engine:
    """The demo's engine, for `--app erstwhile.demo:app`."""
    engine = Engine(url, [Invoice, TimeInState(Invoice)], clock=clock)
    engine.runs.policy(
        "bank-sync",
        queued_stale_after=timedelta(minutes=5),
        running_stale_after=timedelta(minutes=15),
    )
    return engine
