"""`python -m tests.api` writes docs/api.md from the code."""

import ast
import dataclasses
import inspect
import re
import textwrap
from importlib import import_module

from pydantic import BaseModel

from tests.support.processes import ROOT

PAGE = ROOT / "docs/api.md"
MODULES = [
    "",
    ".snapshots",
    ".testing",
    ".tools",
    ".otel",
    ".console",
    ".following",
    ".django",
    ".fastapi",
]
HANDED_OUT = {
    "memberships.memberships": "Memberships",
    "memberships.grants": "Grant",
    "memberships.team": "Team",
    "memberships.invitations": "Issued",
    "domain.memberships.membership": "Membership",
    "domain.memberships.invitation": "Invitation",
    "domain.memberships.target": "Target",
    "values.fields": "Fields",
    "values.field_hooks": "FieldChange",
    "values.export_load": "Imported",
    "values.type_changes": "Misfit",
    "projections.read_models.time_in_state": "Stay",
    "domain.values.field": "Field",
    "values.values": "Values",
    "values.writing": "Written",
    "values.history": "ValueChange",
    "cards.cards": "Cards",
    "cards.history": "PastAct PastAction",
    "cards.act": "Act",
    "domain.cards.action": "Draft",
    "runs.runs": "Runs Work Freshness Reconciled",
    "worker.dead_letters": "Outbox DeadLetter",
    "webhooks.webhooks": "Webhooks Signing Attempt Webhook",
    "reading.projected": "Projected Item",
    "infrastructure.store.watching": "Subscription",
    "worker.worker": "WorkerThread",
    "operations.status": "Status OutboxStatus ProjectionStatus GenerationStatus Untaken",
    "worker.failures": "JobFailure",
    "operations.runaways": "Runaway",
    "projections.read_models.skips": "Skipped",
    "projections.state.duplicates": "DuplicateClaim",
    "operations.checking": "Check",
    "operations.erasing.reports": "ErasureReport PastErasure",
    "domain.erasure.erasures": "ErasureRequest",
    "domain.sealing.proofs": "Proof ProvenEvent",
    "operations.backups": "Restored",
    "projections.rebuild.verify": "Difference",
    "domain.model.changes": "Change",
    "domain.model.checks": "GuardResult",
}
# What the engine's own parts use, on classes whose other members are public.
INTERNAL = {
    "Lifecycle",
    "Transition",
    "Retries",
    "Target",
    "Invitation",
    "Filter",
    "AsyncEngine",
    "Erased",
}
NOTES = {
    "ANY": "As a `source`, every state that is not terminal. As `roles`, anyone.",
    "SYSTEM": "The actor that needs no role.",
    "snapshots": "The module of the snapshot strategies, below.",
    "engine": "The project's `Engine`, which follows Django's connection.",
    "ALL_TENANTS": "What `authorize` returns for a visitor who may see everything.",
}
INTRO = """# API reference

These names and signatures are kept in every later release. Anything else is internal, module paths
included. `AsyncEngine` has [the same calls](asyncio.md) as `Engine`.
An engine's `memberships`, `fields`, `values`, `cards`, `runs`, `outbox` and `webhooks` are under
[what calls hand out](#what-calls-hand-out). For annotations, import those classes and their `Async`
forms from `erstwhile.types`. Wherever a call takes an id, an actor, a member or a tenant, an
integer or a UUID stands for its text. `python -m tests.api` writes this page.
"""


def summary(thing):
    doc = thing.__doc__ or ""
    return " ".join(inspect.cleandoc(doc).partition("\n\n")[0].split()).replace("|", "\\|")


def signature(name, function):
    """From the source, so that it is the same on every version of Python."""
    node = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]
    for argument in ast.walk(node.args):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    text = ast.unparse(node.args)
    if "." in function.__qualname__:
        text = text.partition(", ")[2].removeprefix("/").removeprefix(", ")
    returns = ast.unparse(node.returns).strip("'") if node.returns else "None"
    returns = re.sub(r"\b[a-z]+\.", "", returns).replace("Items[", "list[")
    return f"{name}({text})" + f" -> {returns}" * (returns != "None")


def fields(cls):
    if dataclasses.is_dataclass(cls):
        names = [field.name for field in dataclasses.fields(cls)]
    elif issubclass(cls, BaseModel):
        names = list(cls.model_fields)
    else:
        names = inspect.get_annotations(cls)
    return [name for name in names if name[0] != "_" and name != "rules"]


def members(name, cls):
    generated = dataclasses.is_dataclass(cls) or hasattr(cls, "_fields")
    for key, member in list(vars(cls).items()):
        member = getattr(member, "__func__", member)
        if key == "__init__" and name and not generated and not getattr(cls, "_is_protocol", 0):
            yield signature(name, member), ""
        elif key == "__init_subclass__" and name in ("Event", "Aggregate"):
            yield signature(f"class _({name}, ...)", member), "The class keywords."
        elif (cls.__name__, key) == ("Invitation", "role"):
            yield key, summary(member)
        elif key[0] == "_" or cls.__name__ in INTERNAL or (key == "apply" and not member.__doc__):
            continue
        elif isinstance(member, property):
            yield key, summary(member)
        elif inspect.isfunction(member) and member.__module__.startswith("erstwhile"):
            yield signature(key, member), summary(member)


def table(rows, header="| member | |"):
    lines = [f"| `{call.replace('|', chr(92) + '|')}` | {text} |" for call, text in rows]
    return "\n".join([header, "|---|---|", *lines]) if lines else ""


def section(cls, *, made_by_users):
    named = ", ".join(f"`{name}`" for name in fields(cls))
    rows = members(cls.__name__ * made_by_users, cls)
    text = summary(cls) + f" Fields: {named}." * bool(named)
    return [f"### {cls.__name__}", text, table(rows)]


def page():
    parts = [INTRO.strip()]
    for suffix in MODULES:
        module = import_module(
            "erstwhile.domain.model.snapshots" if "snap" in suffix else f"erstwhile{suffix}"
        )
        things = {name: getattr(module, name) for name in module.__all__}
        classes = [thing for thing in things.values() if inspect.isclass(thing)]
        errors = [cls for cls in classes if issubclass(cls, Exception)]
        rest = [
            (signature(name, thing), summary(thing))
            if inspect.isfunction(thing)
            else (name, NOTES[name])
            for name, thing in things.items()
            if not inspect.isclass(thing)
        ]
        parts += [f"## erstwhile{suffix}", table(rest, "| name | |")]
        for cls in sorted(classes, key=lambda cls: cls.__name__ != "Engine"):
            if cls not in errors:
                parts += section(cls, made_by_users=cls.__name__ not in ("Scenario", "Outcome"))
        bases = {cls: ", ".join(base.__name__ for base in cls.__bases__) for cls in errors}
        rows = [(f"{cls.__name__}({bases[cls]})", summary(cls)) for cls in errors]
        parts += ["### Errors" * bool(errors), table(rows, "| error | |")]
    parts.append("## What calls hand out")
    for path, names in HANDED_OUT.items():
        for name in names.split():
            parts += section(getattr(import_module(f"erstwhile.{path}"), name), made_by_users=False)
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
