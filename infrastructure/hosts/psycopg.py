"""A bare psycopg connection, whose `transaction()` blocks are savepoints."""

from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from typing import Any

import psycopg

from erstwhile.infrastructure.hosts.host import Host, Savepoints


class PsycopgHost(Host):
    """psycopg has no hook for savepoints, so this stands in for the method that makes them."""

    @contextmanager
    def telling(self, savepoints: Savepoints) -> Iterator[None]:
        driver = self.driver
        original, was_replaced = driver.transaction, "transaction" in vars(driver)

        @contextmanager
        def noted() -> Iterator[list[Any]]:
            kept: list[Any] = []
            savepoints.made(name := object())
            try:
                yield kept
            finally:
                if not kept or any(each.force_rollback for each in kept):
                    savepoints.rolled_back(name)

        @contextmanager
        def blocking(*args: Any, **options: Any) -> Iterator[Any]:
            with noted() as kept, original(*args, **options) as transaction:
                yield transaction
                kept.append(transaction)

        @asynccontextmanager
        async def awaited(*args: Any, **options: Any) -> AsyncIterator[Any]:
            with noted() as kept:
                async with original(*args, **options) as transaction:
                    yield transaction
                    kept.append(transaction)

        driver.transaction = awaited if isinstance(driver, psycopg.AsyncConnection) else blocking
        try:
            yield
        finally:
            if was_replaced:
                driver.transaction = original
            else:
                del driver.transaction
