"""A team's target, and the scope in which its calls run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from erstwhile.core import Core, OpenTransaction
from erstwhile.domain.errors import AccessDenied, ScopeRequired
from erstwhile.domain.memberships.target import Target
from erstwhile.domain.model.actors import Actor
from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.scope import Scope
from erstwhile.domain.model.text import checked

T = TypeVar("T")


class TeamScope:
    """It keeps the scope that was current when it was made."""

    def __init__(self, core: Core, cls: type[Aggregate] | None, id: str | None) -> None:
        self._core = core
        self._cls = cls
        if cls is None:
            self.made_in = core.ambient.scope()
            if not self.made_in.tenant:
                raise ScopeRequired(
                    "memberships.of() is the current tenant's: use engine.scope(tenant)"
                )
            type_name = ""
        else:
            self.made_in = core.ambient.over(cls)
            type_name = core.types[cls].name
        if id is None:
            self.target = Target(type=type_name, workspace=self.made_in.workspace)
        else:
            self.target = Target(type=type_name, id=checked("an id", id))

    @contextmanager
    def entered(self, actor: Actor | None = None) -> Iterator[None]:
        """A block in the target's scope. A caller whose scope does not reach it is refused."""
        ambient = self._core.ambient
        callers = ambient.scope()
        scope = self._of_target()
        if scope.tenant and callers.tenant and not callers.reaches(scope.tenant, scope.workspace):
            raise AccessDenied(f"the members of {self.target} belong to another scope")
        with ambient.using(scope=scope, actor=ambient.actor(actor)):
            yield

    def atomically(self, actor: Actor | None, work: Callable[[], T]) -> T:
        """Run `work` in the target's scope, in a transaction."""

        def attempt(_: OpenTransaction) -> T:
            with self.entered(actor):
                return work()

        return self._core.atomically(attempt)

    def _of_target(self) -> Scope:
        """A record's scope is the one that it was created in."""
        if self._cls is None or not self.target.id:
            return self.made_in
        with self._core.ambient.using(scope=self.made_in):
            [scope] = self._core.scopes_of(self._cls, [self.target.id]).values()
        return scope
