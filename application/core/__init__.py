"""All that a built-in type's service may use of the engine."""

from erstwhile.core.interface import Core, OpenTransaction
from erstwhile.infrastructure.store.rows import Key
from erstwhile.runtime.ambient import Ambient
from erstwhile.runtime.delivery import Delivery, NotYet
from erstwhile.runtime.unit_of_work import Deferred

__all__ = ["Ambient", "Core", "Deferred", "Delivery", "Key", "NotYet", "OpenTransaction"]
