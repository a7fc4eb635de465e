"""Commands for operation runs."""

from typing import Annotated, Any

from typer import Option

from erstwhile.cli.options import Id, Limit, Shared
from erstwhile.cli.output import print_json, print_rows, print_table
from erstwhile.presenting.views import flattened, run_view

_LISTED = ("id", "type", "status", "outcome", "display", "reason_code", "counts", "queued_at")


def list_runs(
    shared: Shared,
    type: str | None = None,
    status: str | None = None,
    outcome: str | None = None,
    freshness: str | None = None,
    limit: Limit = None,
) -> None:
    """List runs, newest first."""
    query: dict[str, Any] = {
        "type": type,
        "status": status,
        "outcome": outcome,
        "freshness": freshness,
    }
    with shared.engine() as engine:
        runs = engine.runs.list(**query, limit=limit)
        views = [run_view(run, engine.runs.freshness(run)) for run in runs]
    if not shared.json:
        views = [{name: view[name] for name in _LISTED} for view in views]
    print_rows(shared, views)


def show(shared: Shared, id: Id) -> None:
    """Show a run, with its freshness and its reasons."""
    with shared.engine() as engine:
        run = engine.runs.get(id)
        view = run_view(run, engine.runs.freshness(run))
    if shared.json:
        return print_json(view)
    rows = [(name, value) for name, value in flattened(view).items() if value not in (None, {}, [])]
    print_table(["field", "value"], rows)


def reconcile(
    shared: Shared, dry_run: Annotated[bool, Option("--dry-run", help="Only list them.")] = False
) -> None:
    """End the runs that are stale."""
    with shared.engine() as engine:
        print_rows(shared, (run._asdict() for run in engine.runs.reconcile(dry_run=dry_run)))
