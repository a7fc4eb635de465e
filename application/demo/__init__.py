"""The small billing application behind `erstwhile demo`."""

from erstwhile.demo.billing import Invoice
from erstwhile.engine import Engine


def app(url: str) -> Engine:
    """The demo's engine, for `--app erstwhile.demo:app`."""
    return Engine(url, [Invoice])
