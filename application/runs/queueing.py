"""Queues a run, unless one with its identity is active."""

import time
from hashlib import sha256
from secrets import token_hex

import orjson

from erstwhile.core import Core, OpenTransaction
from erstwhile.domain.model.actors import AnyActor
from erstwhile.domain.model.exact import plain_json
from erstwhile.domain.runs.run import Queued, Run, checked_type
from erstwhile.runs.redacting import Data, safe_data
from erstwhile.runs.writer import RunWriter


def queue_run(
    core: Core,
    writer: RunWriter,
    *,
    type: str,
    identity: Data,
    context: Data,
    actor: AnyActor | None,
) -> Run:
    """As `Runs.queue`."""
    key = _identity_key(core.ambient.over(Run).workspace, checked_type(type), identity)

    def attempt(_: OpenTransaction) -> Run:
        with core.ambient.using(scope=core.ambient.over(Run)):
            active = core.lookup(Run, "identity", key)
        if active:
            return active[0]
        initiator = core.ambient.actor(actor)
        event = Queued(
            type=type,
            identity=safe_data("identity", identity),
            key=key,
            initiator=None if initiator is None else str(initiator),
            context=safe_data("context", context),
            at=core.now(),
        )
        return writer.fire(_new_id(), event, actor=actor)

    return core.atomically(attempt)


def _identity_key(workspace: str, type: str, identity: Data) -> str:
    """It is made before redaction, so identities that differ only in a secret stay apart."""
    plain_identity = orjson.loads(plain_json("identity", identity or {}))
    text = orjson.dumps([workspace, type, plain_identity], option=orjson.OPT_SORT_KEYS)
    return sha256(text).hexdigest()


def _new_id() -> str:
    """Ids grow with time, so id order is the order of queueing."""
    micros = time.time_ns() // 1000
    return f"{micros:014x}{token_hex(5)}"
