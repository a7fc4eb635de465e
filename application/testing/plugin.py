"""Fixtures, which pytest finds by itself once Erstwhile is installed."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import pytest

from erstwhile.engine import Engine
from erstwhile.testing.clock import Clock


@pytest.fixture
def erstwhile_clock() -> Clock:
    """The clock of the engines that `erstwhile_engine` opens."""
    return Clock()


@pytest.fixture
def erstwhile_url(tmp_path: Path) -> str:
    """A new SQLite file. Override it to test on another store."""
    return str(tmp_path / "erstwhile.db")


@pytest.fixture
def erstwhile_engine(erstwhile_url: str, erstwhile_clock: Clock) -> Iterator[Callable[..., Engine]]:
    """Opens engines, from `Engine`'s arguments after the URL, and closes them after the test."""
    with ExitStack() as stack:

        def open_engine(*arguments: Any, **options: Any) -> Engine:
            options.setdefault("clock", erstwhile_clock)
            return stack.enter_context(Engine(erstwhile_url, *arguments, **options))

        yield open_engine
