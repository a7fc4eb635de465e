"""Compares live state with a replay."""

from erstwhile.engine import Engine, require_engine

__tracebackhide__ = True  # pytest then shows the caller's line
_MOST_SHOWN = 10


def assert_replays(engine: Engine) -> None:
    """Require that a replay of the whole log gives every record and row just as it is stored.

    It fails if an `apply` or a `fold` depends on the time, on chance, or on anything else outside
    its arguments. The `AssertionError` names the records and their fields.
    """
    require_engine(engine)
    if differences := engine.verify(limit=_MOST_SHOWN):
        lines = "\n".join(f"  {difference}" for difference in differences)
        raise AssertionError(f"a replay does not give what is stored:\n{lines}")
