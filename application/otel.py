"""OpenTelemetry spans and metrics. An engine that is not instrumented runs none of this."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from time import perf_counter
from typing import Any

from erstwhile.core.deliveries import Delivery, Handler
from erstwhile.domain.errors import Refused, StoreError
from erstwhile.engine import Engine, parts_of
from erstwhile.infrastructure import outbox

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
    parts = parts_of(engine)
    if "fire" in vars(parts.writer):
        return
    tracer = trace.get_tracer("erstwhile", tracer_provider=tracer_provider)
    meter = metrics.get_meter("erstwhile", meter_provider=meter_provider)
    durations = {
        what: meter.create_histogram(
            f"erstwhile.{what}.duration", "s", explicit_bucket_boundaries_advisory=_BUCKETS
        )
        for what in ("command", "commit", "delivery")
    }

    @contextmanager
    def measured(what: str, name: str, labels: dict[str, str], **details: Any) -> Iterator[None]:
        """`details` go on the span alone, since a metric may have few distinct labels."""
        labels = {f"erstwhile.{key}": value for key, value in labels.items()}
        attributes = labels | {f"erstwhile.{key}": value for key, value in details.items()}
        began = perf_counter()
        # An error's message may hold stored data, so only its class is reported.
        with tracer.start_as_current_span(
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
                durations[what].record(perf_counter() - began, labels)

    fire, append = parts.writer.fire, parts.store.append

    def traced_fire(cls: Any, id: str, event: Any, *rest: Any, **options: Any) -> Any:
        type, name = (getattr(each, "__stored_name__", "unknown") for each in (cls, event))
        with measured("command", f"fire {type}.{name}", {"type": type, "event": name}, id=str(id)):
            return fire(cls, id, event, *rest, **options)

    def traced_append(batch: Any) -> int:
        with measured("commit", "commit", {}, events=len(batch.events)):
            return append(batch)

    def traced_handler(kind: str, handler: Handler, name: str, delivery: Delivery) -> None:
        entry = delivery.entry
        details = {"handler": name, "position": entry.position, "attempt": entry.attempts + 1}
        with measured("delivery", f"deliver {kind}", {"kind": kind, "type": entry.type}, **details):
            handler(name, delivery)

    vars(parts.writer)["fire"], vars(parts.store)["append"] = traced_fire, traced_append
    for kind, handler in parts.deliveries.handlers.items():
        parts.deliveries.handlers[kind] = partial(traced_handler, kind, handler)

    def lags() -> list[metrics.Observation]:
        found = (live.status() for live in parts.projections.values())
        return [metrics.Observation(s.lag, {"erstwhile.projection": s.name}) for s in found]

    def backlog(index: int) -> list[metrics.Observation]:
        depth, oldest, dead = outbox.summary(parts.store)
        age = 0 if oldest is None else max(0, parts.ambient.now() - oldest) / 1e6
        return [metrics.Observation((depth, age, dead)[index])]

    gauges: list[tuple[str, str, Callable[[], list[metrics.Observation]]]] = [
        ("projection.lag", "{event}", lags),
        ("outbox.depth", "{entry}", partial(backlog, 0)),
        ("outbox.age", "s", partial(backlog, 1)),
        ("outbox.dead_letters", "{entry}", partial(backlog, 2)),
    ]
    for name, unit, read in gauges:
        meter.create_observable_gauge(f"erstwhile.{name}", [partial(_observed, read)], unit)


def _observed(
    read: Callable[[], list[metrics.Observation]], _: metrics.CallbackOptions
) -> list[metrics.Observation]:
    with suppress(StoreError):  # A store that is closed or away has nothing to report.
        return read()
    return []
