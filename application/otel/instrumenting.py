"""OpenTelemetry spans and metrics. An engine that is not instrumented runs none of this."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

from erstwhile.domain.errors import Refused
from erstwhile.engine import Engine, require_engine
from erstwhile.infrastructure.store.batch import Batch
from erstwhile.runtime.delivery import Delivery, Handler

try:
    from opentelemetry import metrics, trace

    from erstwhile.otel import gauges
except ImportError as error:
    raise ImportError("erstwhile.otel needs the extra: pip install 'erstwhile[otel]'") from error

_BUCKETS = [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 2.5, 10]


def instrument(
    engine: Engine,
    *,
    tracer_provider: trace.TracerProvider | None = None,
    meter_provider: metrics.MeterProvider | None = None,
) -> None:
    """Report an engine's commands, commits, deliveries and backlogs, by default globally."""
    require_engine(engine)
    probes = engine._probes
    if probes.attached:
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

    def traced_fire(
        fire: Callable[..., Any], cls: Any, id: str, event: Any, *rest: Any, **options: Any
    ) -> Any:
        type, name = (getattr(each, "__stored_name__", "unknown") for each in (cls, event))
        with measured("command", f"fire {type}.{name}", {"type": type, "event": name}, id=str(id)):
            return fire(cls, id, event, *rest, **options)

    def traced_fire_many(fire_many: Callable[..., None], cls: Any, *rest: Any) -> None:
        type = getattr(cls, "__stored_name__", "unknown")
        with measured("command", f"fire_many {type}", {"type": type, "event": "many"}):
            fire_many(cls, *rest)

    def traced_commit(commit: Callable[..., int], batch: Batch, *rest: Any) -> int:
        with measured("commit", "commit", {}, events=len(batch.events)):
            return commit(batch, *rest)

    def traced_delivery(handler: Handler, name: str, delivery: Delivery) -> None:
        entry = delivery.entry
        kind, _, _ = entry.handler.partition(" ")
        details = {"handler": name, "position": entry.position, "attempt": entry.attempts + 1}
        with measured("delivery", f"deliver {kind}", {"kind": kind, "type": entry.type}, **details):
            handler(name, delivery)

    probes.attach(
        fire=traced_fire, fire_many=traced_fire_many, commit=traced_commit, deliver=traced_delivery
    )
    gauges.report(meter_provider or metrics.get_meter_provider(), meter, probes)
