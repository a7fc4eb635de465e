"""What agents, readers of exports and telemetry systems see."""

import io
import json

import pytest
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from erstwhile import GuardFailed
from erstwhile.otel import instrument
from erstwhile.tools import Toolbox
from tests.surface import shop
from tests.surface.shapes import shape, type_of
from tests.surface.shop import Filled, Order, Placed, Shipped
from tests.surface.webhooks import subscriber

_TOOL_CALLS = {
    "order_list": {"state": "shipped", "after": "empty", "limit": 1},
    "order_get": {"id": "shipped", "version": 1, "at": shop.NOW.isoformat()},
    "order_history": {"id": "shipped", "after": 0, "limit": 2},
    "order_explain": {"id": "empty", "event": "shipped", "data": {}},
    "order_fire_placed": {"id": "new"},
    "order_fire_filled": {"id": "new", "data": {"items": 1}, "key": "k", "expected_version": 1},
    "order_fire_shipped": {"id": "new"},
    # The agent has no role, so this shows a refusal's keys.
    "order_fire_cancelled": {"id": "empty"},
}


def tools(folder):
    with shop.opened(folder) as engine:
        toolbox = Toolbox(engine, [Order], actor="bot")
        found = {tool["name"]: _tool(tool) for tool in toolbox.describe()}
        for name, arguments in _TOOL_CALLS.items():
            found.setdefault(name, {})["answer"] = shape(toolbox.call(name, arguments))
    return found


def _tool(tool):
    schema = tool["input_schema"]
    return {
        "described by": list(tool),
        "arguments": {
            name: {"default": argument["default"]} if "default" in argument else {}
            for name, argument in schema["properties"].items()
        },
        "requires": schema.get("required", []),
    }


def exports(folder):
    """The keys of each kind of line."""
    file = io.BytesIO()
    with shop.opened(folder) as engine, subscriber() as server:
        engine.webhooks.subscribe(server.url, Order)
        engine.fire(Order, "announced", Placed())
        engine.work()
        with engine.scope("acme"):
            engine.export(file, secrets=True)
    found = {}
    for line in map(json.loads, file.getvalue().splitlines()):
        found.setdefault(line["kind"], {key: type_of(value) for key, value in line.items()})
    return found


def telemetry(folder):
    spans, reader, tracers = InMemorySpanExporter(), InMemoryMetricReader(), TracerProvider()
    tracers.add_span_processor(SimpleSpanProcessor(spans))
    with shop.opened(folder) as engine, subscriber() as server:
        engine.webhooks.subscribe(server.url, Order, events=[Shipped])
        instrument(engine, tracer_provider=tracers, meter_provider=MeterProvider([reader]))
        with pytest.raises(GuardFailed):
            engine.fire(Order, "empty", Shipped())
        engine.fire(Order, "empty", Filled(items=1))
        engine.fire(Order, "empty", Shipped())
        engine.work()
        [resource] = reader.get_metrics_data().resource_metrics
    [scope] = resource.scope_metrics
    labels = {}
    for span in spans.get_finished_spans():
        # The events of the built-in types are internal.
        if not span.name.startswith("fire erstwhile."):
            labels.setdefault(span.name, set()).update(span.attributes)
    return {
        "scope": scope.scope.name,
        "spans": {name: sorted(keys) for name, keys in labels.items()},
        "metrics": {metric.name: _metric(metric) for metric in scope.metrics},
    }


def _metric(metric):
    labels = {key for point in metric.data.data_points for key in point.attributes}
    return {"kind": type(metric.data).__name__, "unit": metric.unit, "labels": sorted(labels)}
