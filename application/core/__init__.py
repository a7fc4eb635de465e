"""All that a built-in type's service may use of the engine."""

from erstwhile.core.core import Core, deleted_among
from erstwhile.infrastructure.store.rows import Key
from erstwhile.runtime.call_context import CallContext
from erstwhile.runtime.delivery import Delivery, NotYet
from erstwhile.runtime.unit_of_work import Deferred, UnitOfWork

__all__ = [
    "CallContext",
    "Core",
    "Deferred",
    "Delivery",
    "Key",
    "NotYet",
    "UnitOfWork",
    "deleted_among",
]
