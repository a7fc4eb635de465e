"""Finds the host behind what a caller gives to `engine.transaction`."""

import re
import sys
from typing import Any, NamedTuple

from erstwhile.domain.errors import DefinitionError, Miswired
from erstwhile.infrastructure.hosts.host import Host, Wait, is_from

_LEAST_SQLALCHEMY = (2, 0, 25)


class OnLoop(NamedTuple):
    """A connection or a session that `AsyncEngine` was given, and the way to its event loop."""

    given: Any
    wait: Wait


def host_of(connection: Any, session: Any) -> Host:
    """The host of whichever of the two was given."""
    if connection is not None and session is not None:
        raise Miswired("give a connection or a session, not both")
    given = connection if session is None else session
    given, wait = given if isinstance(given, OnLoop) else (given, None)
    if is_from("sqlalchemy", given):
        _refuse_old_sqlalchemy(sys.modules["sqlalchemy"].__version__)
        from erstwhile.infrastructure.hosts import sqlalchemy

        return sqlalchemy.host_of(given, wait)
    if session is not None:
        raise Miswired(f"session takes SQLAlchemy's Session or Connection, not {type(given)}")
    if is_from("psycopg", given):
        from erstwhile.infrastructure.hosts.psycopg import PsycopgHost

        return PsycopgHost(given, wait)
    host = Host(given, wait)
    host.may_stage = False
    return host


def _refuse_old_sqlalchemy(version: str) -> None:
    if tuple(map(int, re.findall(r"\d+", version))) < _LEAST_SQLALCHEMY:
        least = ".".join(map(str, _LEAST_SQLALCHEMY))
        raise DefinitionError(
            f"Erstwhile needs SQLAlchemy {least} or later: upgrade from {version}"
        )
