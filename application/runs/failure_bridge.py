"""Ends a run whose queue reports that the job has failed."""

from erstwhile.core import Core
from erstwhile.domain.errors import TerminalState
from erstwhile.domain.model.actors import SYSTEM
from erstwhile.domain.model.scope import EVERYTHING, SHARED, Scope
from erstwhile.domain.runs.run import Run
from erstwhile.runs.redacting import Data, Problem, safe_failure
from erstwhile.runs.writer import RunWriter


def fail_run(
    core: Core, writer: RunWriter, *, id: str, problem: Problem, abandoned: bool, evidence: Data
) -> Run:
    """As `Runs.fail`."""
    if abandoned or isinstance(problem, TimeoutError):
        reason_code = "run.infrastructure_timeout_or_abandonment"
    else:
        reason_code = "run.queue_failure_bridge"
    cause = safe_failure(problem)
    event = writer.forced_ending(
        "failed",
        kind="queue_failure_bridge",
        source="failed_callback",
        reason_code=reason_code,
        evidence={"error": cause.code, **(evidence or {})},
        message=cause.message,
    )
    with core.ambient.using(scope=_scope_of(core, id)):
        try:
            return writer.fire(id, event, actor=SYSTEM)
        except TerminalState:
            return core.get(Run, id)


def _scope_of(core: Core, id: str) -> Scope:
    """A queue's callback often runs outside any scope, and then every tenant is searched."""
    scope = core.ambient.scope()
    if scope != SHARED or core.get_or_none(Run, id):
        return scope
    with core.ambient.using(scope=EVERYTHING):
        found = core.find_keys(Run, id=id, limit=1)
    return Scope(tenant=found[0].tenant) if found else scope
