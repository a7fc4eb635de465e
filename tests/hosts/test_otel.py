from datetime import timedelta

import pytest
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from erstwhile import InvalidTransition, Lifecycle, TimeInState, Transition
from erstwhile.otel import instrument
from tests.support.models import Added, Counter


def post(counter, record):
    raise OSError("a secret")


class Posted(Counter):
    lifecycle = Lifecycle(Transition(Added, to="open", deferred=[post]))


def test_commands_deliveries_and_backlogs_are_reported_without_stored_data(open_engine, clock):
    engine = open_engine([Posted, TimeInState(Posted)], clock=clock)
    spans, reader, tracers = InMemorySpanExporter(), InMemoryMetricReader(), TracerProvider()
    tracers.add_span_processor(SimpleSpanProcessor(spans))
    meters = MeterProvider([reader])
    for _ in range(2):
        instrument(engine, tracer_provider=tracers, meter_provider=meters)

    def measured():
        found = reader.get_metrics_data().resource_metrics[0].scope_metrics[0].metrics
        return {
            metric.name.removeprefix("erstwhile."): sum(
                point.count if hasattr(point, "count") else point.value
                for point in metric.data.data_points
            )
            for metric in found
        }

    engine.fire(Posted, "a", Added())
    with pytest.raises(InvalidTransition):
        engine.fire(Posted, "a", Added())
    clock.advance(timedelta(seconds=5))
    assert measured().items() >= {
        ("command.duration", 2), ("projection.lag", 1), ("outbox.depth", 1), ("outbox.age", 5),
    }  # fmt: skip
    engine.work()
    assert measured().items() >= {("projection.lag", 0), ("delivery.duration", 1)}

    commit, fired, *_, refused, delivery = spans.get_finished_spans()
    assert (fired.name, commit.parent.span_id) == ("fire posted.added", fired.context.span_id)
    assert (refused.attributes["error.type"], refused.status.is_ok) == ("InvalidTransition", True)
    assert (delivery.name, delivery.status.is_ok) == ("deliver effect", False)
    assert "a secret" not in delivery.to_json()


def test_each_store_has_its_own_gauges_however_many_engines_come_and_go(open_engine, new_url):
    reader = InMemoryMetricReader()
    meters = MeterProvider([reader])
    first, second, twin = (open_engine([Posted], url=url) for url in (new_url(), *[new_url()] * 2))
    for engine in (first, second, twin):
        instrument(engine, meter_provider=meters)
    second.fire(Posted, "a", Added())

    def depths():
        [scope] = reader.get_metrics_data().resource_metrics[0].scope_metrics
        [depth] = (each for each in scope.metrics if each.name == "erstwhile.outbox.depth")
        return sorted(point.value for point in depth.data.data_points)

    assert depths() == [0, 1]
    first.close()
    assert depths() == [1]
