"""The gauges of all the engines that report to one meter.

A meter keeps only the first callback that is given for a name, so the engines share one.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from threading import Lock
from weakref import WeakKeyDictionary

from opentelemetry.metrics import CallbackOptions, Meter, Observation

from erstwhile.domain.errors import StoreError
from erstwhile.operations.probes import Probes

_Readings = list[tuple[float, dict[str, str]]]


def _lags(probes: Probes) -> _Readings:
    return [(lag, {"erstwhile.projection": name}) for name, lag in probes.projection_lags().items()]


_GAUGES: list[tuple[str, str, Callable[[Probes], _Readings]]] = [
    ("projection.lag", "{event}", _lags),
    ("outbox.depth", "{entry}", lambda probes: [(probes.outbox_depth(), {})]),
    ("outbox.age", "s", lambda probes: [(probes.outbox_age(), {})]),
    ("outbox.dead_letters", "{entry}", lambda probes: [(probes.dead_letters(), {})]),
]
_ENGINES: WeakKeyDictionary[object, list[Probes]] = WeakKeyDictionary()
_LOCK = Lock()


def report(provider: object, meter: Meter, probes: Probes) -> None:
    """Add an engine to the gauges of a provider's meter."""
    with _LOCK:
        is_first = provider not in _ENGINES
        engines = _ENGINES.setdefault(provider, [])
        engines[:] = [*(each for each in engines if not each.is_closed), probes]
    for name, unit, read in _GAUGES if is_first else ():
        meter.create_observable_gauge(
            f"erstwhile.{name}", [partial(_observed, engines, read)], unit
        )


def _observed(
    engines: list[Probes], read: Callable[[Probes], _Readings], _: CallbackOptions
) -> Iterator[Observation]:
    """Two engines on one store give one series, so that a sum counts nothing twice."""
    series: dict[frozenset[tuple[str, str]], float] = {}
    for probes in list(engines):
        with suppress(StoreError):  # A store that is closed or away has nothing to report.
            for value, labels in read(probes):
                series[frozenset({**labels, "erstwhile.store": probes.store_name}.items())] = value
    return (Observation(value, dict(labels)) for labels, value in series.items())
