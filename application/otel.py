"""OpenTelemetry spans and metrics. An engine that is not instrumented runs none of this."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from threading import Lock
from time import perf_counter
from typing import Any
from weakref import WeakKeyDictionary

from erstwhile.domain.errors import Refused, StoreError
from erstwhile.engine import Engine, require_engine
from erstwhile.infrastructure.store import outbox
from erstwhile.infrastructure.store.rows import Entry
from erstwhile.infrastructure.store.sqlite.connecting import MEMORY
from erstwhile.infrastructure.store.urls import hide_passwords
from erstwhile.runtime.call_context import Observer
from erstwhile.wiring import Internals

try:
    from opentelemetry import metrics, trace
except ImportError as error:
    raise ImportError("erstwhile.otel needs the extra: pip install 'erstwhile[otel]'") from error

__all__ = ["instrument"]

_BUCKETS = [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 2.5, 10]


def instrument(
    engine: Engine,
    *,
    tracer_provider: trace.TracerProvider | None = None,
    meter_provider: metrics.MeterProvider | None = None,
) -> None:
    """Report an engine's commands, commits, deliveries and backlogs, by default globally."""
    require_engine(engine)
    call_context = engine.internals.call_context
    if isinstance(call_context.observer, _Spans):
        return
    meter = metrics.get_meter("erstwhile", meter_provider=meter_provider)
    call_context.observer = _Spans(
        trace.get_tracer("erstwhile", tracer_provider=tracer_provider), meter
    )
    _add_to_gauges(meter_provider or metrics.get_meter_provider(), meter, engine.internals)


class _Spans(Observer):
    def __init__(self, tracer: trace.Tracer, meter: metrics.Meter) -> None:
        self._tracer = tracer
        self._durations = {
            what: meter.create_histogram(
                f"erstwhile.{what}.duration", "s", explicit_bucket_boundaries_advisory=_BUCKETS
            )
            for what in ("command", "commit", "delivery")
        }

    def firing(self, cls: object, id: object, event: object) -> AbstractContextManager[object]:
        type, name = _stored_name(cls), _stored_name(event)
        labels = {"type": type, "event": name}
        return self._measured("command", f"fire {type}.{name}", labels, id=str(id))

    def firing_many(self, cls: object) -> AbstractContextManager[object]:
        type = _stored_name(cls)
        return self._measured("command", f"fire_many {type}", {"type": type, "event": "many"})

    def committing(self, events: int) -> AbstractContextManager[object]:
        return self._measured("commit", "commit", {}, events=events)

    def delivering(self, entry: Entry) -> AbstractContextManager[object]:
        kind, _, name = entry.handler.partition(" ")
        labels = {"kind": kind, "type": entry.type}
        details = {"handler": name, "position": entry.position, "attempt": entry.attempts + 1}
        return self._measured("delivery", f"deliver {kind}", labels, **details)

    @contextmanager
    def _measured(
        self, what: str, name: str, labels: dict[str, str], **details: Any
    ) -> Iterator[None]:
        """`details` go on the span alone, since a metric may have few distinct labels."""
        labels = {f"erstwhile.{key}": value for key, value in labels.items()}
        attributes = labels | {f"erstwhile.{key}": value for key, value in details.items()}
        began = perf_counter()
        # An error's message may hold stored data, so only its class is reported.
        with self._tracer.start_as_current_span(
            name, attributes=attributes, record_exception=False, set_status_on_exception=False
        ) as span:
            try:
                yield
            except Exception as error:
                labels["error.type"] = type(error).__name__
                span.set_attribute("error.type", type(error).__name__)
                if not isinstance(error, Refused):
                    span.set_status(trace.StatusCode.ERROR)
                raise
            finally:
                self._durations[what].record(perf_counter() - began, labels)


def _stored_name(thing: object) -> str:
    return getattr(thing, "__stored_name__", "unknown")


_Readings = list[tuple[float, dict[str, str]]]


def _lags(engine: Internals) -> _Readings:
    projections = engine.projections.items()
    return [(each.status().lag, {"erstwhile.projection": name}) for name, each in projections]


def _age(engine: Internals) -> _Readings:
    oldest = outbox.backlog(engine.store).oldest
    return [(0 if oldest is None else max(0, engine.call_context.now() - oldest) / 1e6, {})]


_GAUGES: list[tuple[str, str, Callable[[Internals], _Readings]]] = [
    ("projection.lag", "{event}", _lags),
    ("outbox.depth", "{entry}", lambda engine: [(outbox.backlog(engine.store).waiting, {})]),
    ("outbox.age", "s", _age),
    ("outbox.dead_letters", "{entry}", lambda engine: [(outbox.backlog(engine.store).dead, {})]),
]
# A meter keeps only the first callback that is given for a name, so the engines share one.
_ENGINES: WeakKeyDictionary[object, list[Internals]] = WeakKeyDictionary()
_LOCK = Lock()


def _add_to_gauges(provider: object, meter: metrics.Meter, engine: Internals) -> None:
    with _LOCK:
        is_first = provider not in _ENGINES
        engines = _ENGINES.setdefault(provider, [])
        engines[:] = [*(each for each in engines if not each.store.is_closed), engine]
    for name, unit, read in _GAUGES if is_first else ():
        meter.create_observable_gauge(
            f"erstwhile.{name}", [partial(_observed, engines, read)], unit
        )


def _observed(
    engines: list[Internals], read: Callable[[Internals], _Readings], _: metrics.CallbackOptions
) -> Iterator[metrics.Observation]:
    """Two engines on one store give one series, so that a sum counts nothing twice."""
    series: dict[frozenset[tuple[str, str]], float] = {}
    for engine in list(engines):
        store = engine.store
        name = f"{MEMORY}{id(store):x}" if store.url == MEMORY else hide_passwords(store.url)
        with suppress(StoreError):  # A store that is closed or away has nothing to report.
            for value, labels in read(engine):
                series[frozenset({**labels, "erstwhile.store": name}.items())] = value
    return (metrics.Observation(value, dict(labels)) for labels, value in series.items())
