"""What to do next, for each kind of error that ends a command."""

import re

from erstwhile.domain import errors
from erstwhile.infrastructure.store.base import OldFormat

# The first that fits is given, so a class comes before its base.
_ADVICE: dict[type[Exception], str] = {
    errors.RecordErased: "`erstwhile erasures list` says when and why",
    errors.NotFound: "check the id, --tenant and --db, or see "
    "`erstwhile list TYPE` and `erstwhile erasures list`",
    errors.ScopeRequired: "here, pass --tenant, since --all-tenants is only for queries",
    errors.AccessDenied: "pass an --actor who has the role, or --as-system",
    errors.TerminalState: "`erstwhile history TYPE ID` shows how it ended",
    errors.InvalidTransition: "`erstwhile explain TYPE ID` shows what can fire now",
    errors.GuardFailed: "`erstwhile explain TYPE ID` shows what can fire now",
    errors.UnknownEvent: "`erstwhile graph TYPE` shows its events",
    errors.ClaimTaken: "use another value, or change the record that holds it",
    errors.KeyReused: "use a new --key for a new event",
    errors.Conflict: "look at the record again, and then retry",
    errors.UnreadableEvent: "pass the current code with --app; `erstwhile check` lists all such",
    errors.RebuildRequired: "run `erstwhile rebuild`",
    errors.ProjectionFailed: "mend the projection, or pass the event over with `erstwhile skip`",
    errors.ProjectionBehind: "start `erstwhile worker`",
    OldFormat: "then run `erstwhile migrate`",
    errors.StoreBusy: "try again, or end the transaction that holds the store",
    errors.OutcomeUnknown: "see whether it was stored before you try again",
    errors.StoreUnavailable: "check --db and that the server is up, and then try again",
    errors.StoreError: "check that --db names the right store, and that you may use it",
    errors.InvalidInput: "correct it and try again; --help has an example",
    errors.DefinitionError: "correct the code that --app names",
    OSError: "check the path and its permissions",
    Exception: "`erstwhile status` shows how the store stands",
}
_HAS_ADVICE = re.compile(
    r"(?<!\S)--[a-z]|`erstwhile |did you mean|known: "
    r"|[:;,] (add|correct|give|name|pass|put|remove|run|save|split|unpack|use|write) "
)


def with_advice(error: Exception) -> str:
    """An error's message, and unless it says so already, what to do next."""
    if str(error).startswith("cannot load --app"):
        return f"{error}; run from the folder that has the module, and name its list of types"
    if _HAS_ADVICE.search(str(error)) and not isinstance(error, errors.ScopeRequired):
        return str(error)
    advice = next(text for kind, text in _ADVICE.items() if isinstance(error, kind))
    return f"{str(error).removesuffix('.')}; {advice}"
