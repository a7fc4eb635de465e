"""OpenTelemetry spans and metrics. It needs the extra `otel`."""

from erstwhile.otel.instrumenting import instrument

__all__ = ["instrument"]
