"""`python -m tests.api` writes docs/api.md from the code."""

import ast
import dataclasses
import inspect
import textwrap
from importlib import import_module
from typing import NamedTuple

from pydantic import BaseModel

from erstwhile import types
from tests.api_errors import ANY_CALL, ANY_WRITE, RAISES
from tests.api_types import ALIASES, OTHERS, spelled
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
HANDED_OUT = """
    Memberships Grant Team Issued Membership Invitation Target Fields FieldChange Imported Misfit
    Stay Field Values Written ValueChange Cards PastAct PastAction Act Draft Runs Work Freshness
    Reconciled Outbox DeadLetter Webhooks Signing Attempt Webhook Projected Item Subscription
    WorkerThread Status OutboxStatus ProjectionStatus GenerationStatus Untaken JobFailure Runaway
    Skipped DuplicateClaim Check ErasureReport PastErasure ErasureRequest Proof ProvenEvent
    Restored Difference Change GuardResult
"""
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
# Classes that a module exports, and that only the library makes.
NOT_MADE_BY_USERS = {
    "BlobStore",
    "Explanation",
    "Followed",
    "Outcome",
    "Record",
    "Scenario",
    "Snapshot",
    "Transaction",
}
INTRO = """# API reference

Use this page to look up what a call takes, what it returns and what it raises. These names and
signatures are kept in every later release. Anything else is internal, module paths included.

Most calls are on [`Engine`](#engine), and `AsyncEngine` has [the same calls](asyncio.md). An
engine's `memberships`, `fields`, `values`, `cards`, `runs`, `outbox` and `webhooks` are under
[what calls hand out](#what-calls-hand-out). For annotations, import those classes and their `Async`
forms from `erstwhile.types`.

`python -m tests.api` writes this page."""
SHARED_ERRORS = """Each call below lists only the errors that are its own, or that have a cause of
its own. A call with no list raises only those above. [The table of errors](#errors) gives each
error's base classes.

Inside a transaction, an error of the commit is raised where the transaction ends. An exception from
your own guard, `apply` or immediate effect reaches you unchanged. `can`, `explain`, `available` and
`Toolbox.call` report a refusal in their result, and do not raise it."""
TYPES = """Signatures use these names for short. You can import `Id`, `Actor` and `System` from
`erstwhile.types`. The others are only for reading this page."""
CLASS_KEYWORDS = "A subclass takes these as class keywords, as in `class Mine({}, name=...)`."
CODE_WIDTH = 88
PROSE_WIDTH = 120


class Call(NamedTuple):
    """`key` is its entry in `RAISES`, and `name` is what its signature calls it."""

    key: str
    name: str
    thing: object


def paragraphs(thing):
    return [" ".join(each.split()) for each in inspect.cleandoc(thing.__doc__ or "").split("\n\n")]


def summary(thing):
    return paragraphs(thing)[0]


def wrapped(text, indent=""):
    return textwrap.fill(
        text, PROSE_WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def prose(texts):
    return [wrapped(" ".join(text.split())) for text in texts]


def bullets(items):
    return "\n".join(wrapped(f"- {item}", "  ") for item in items)


def table(header, rows):
    lines = [f"| `{name}` | " + text.replace("|", "\\|") + " |" for name, text in rows]
    return "\n".join([header, "|---|---|", *lines]) if lines else ""


def double_quoted(text):
    return text.replace("'", '"')


def code(text):
    """Not a `python` block, since the tests of the docs would run that."""
    return f"```py\n{double_quoted(text)}\n```"


def source(thing):
    return ast.parse(textwrap.dedent(inspect.getsource(thing))).body[0]


def parameters(node):
    """Each as its name, its annotation and its default. A dataclass's are its fields."""
    if isinstance(node, ast.ClassDef):
        for field in node.body:
            if isinstance(field, ast.AnnAssign):
                default = field.value
                if isinstance(default, ast.Call) and ast.unparse(default.func) == "field":
                    default = {each.arg: each.value for each in default.keywords}.get("default")
                yield field.target.id, field.annotation, default
        return
    args = node.args
    positional = args.posonlyargs + args.args
    defaults = [None] * (len(positional) - len(args.defaults)) + args.defaults
    for argument, default in zip(positional, defaults, strict=True):
        if argument.annotation:  # Only `self` has none, or a class method's `cls`.
            yield argument.arg, argument.annotation, default
            if [argument] == args.posonlyargs[-1:]:
                yield "/", None, None
    if args.vararg:
        yield f"*{args.vararg.arg}", args.vararg.annotation, None
    elif args.kwonlyargs:
        yield "*", None, None
    for argument, default in zip(args.kwonlyargs, args.kw_defaults, strict=True):
        yield argument.arg, argument.annotation, default
    if args.kwarg:
        yield f"**{args.kwarg.arg}", args.kwarg.annotation, None


def signature(call, aliases):
    """From the source, so that it is the same on every version of Python."""
    node = source(call.thing)

    def type_of(annotation):
        return spelled(ast.unparse(annotation), call.thing.__module__, aliases)

    listed = []
    for name, annotation, default in parameters(node):
        typed = f"{name}: {type_of(annotation)}" if annotation else name
        listed.append(f"{typed} = {ast.unparse(default)}" if default else typed)
    returns = "" if "__init" in call.key else f" -> {type_of(node.returns)}"
    if "contextmanager" in map(ast.unparse, node.decorator_list):
        returns = returns.replace("Iterator", "AbstractContextManager", 1)
    line = f"{call.name}({', '.join(listed)}){returns}"
    if len(line) <= CODE_WIDTH:
        return line
    return "\n".join([f"{call.name}(", *(f"    {each}," for each in listed), f"){returns}"])


def raises(errors, opening="Raises"):
    items = [f"`{error}` if {when}" for error, when in errors.items()]
    if len(items) > 1:
        return [f"{opening}:", bullets(items)]
    return [wrapped(f"{opening} {item}") for item in items]


def entry(call, aliases, texts):
    return [code(signature(call, aliases)), *prose(texts), *raises(RAISES.get(call.key, {}))]


def fields(cls):
    if dataclasses.is_dataclass(cls):
        names = [field.name for field in dataclasses.fields(cls)]
    elif issubclass(cls, BaseModel):
        names = list(cls.model_fields)
    else:
        names = inspect.get_annotations(cls)
    return [name for name in names if name[0] != "_" and name != "rules"]


def constructor(cls):
    """The call that makes a class or a subclass of it, if users make that call."""
    name, own = cls.__name__, vars(cls)
    if name in ("Event", "Aggregate"):
        hook = own["__init_subclass__"].__func__
        return Call(f"{name}.__init_subclass__", "__init_subclass__", hook)
    is_handed_out = name in HANDED_OUT.split()
    if is_handed_out or name in NOT_MADE_BY_USERS or "__init__" not in own:
        return None
    if dataclasses.is_dataclass(cls):
        return Call(f"{name}.__init__", name, cls) if fields(cls) else None
    return Call(f"{name}.__init__", name, own["__init__"])


def members(cls):
    """Its public properties and methods, by name."""
    found = {}
    for key, member in list(vars(cls).items()):
        member = getattr(member, "__func__", member)
        is_internal = cls.__name__ in INTERNAL and (cls.__name__, key) != ("Invitation", "role")
        if key[0] == "_" or is_internal or (key == "apply" and not member.__doc__):
            continue
        is_method = inspect.isfunction(member) and member.__module__.startswith("erstwhile")
        if is_method or isinstance(member, property):
            found[key] = member
    return found


def methods(cls):
    return [
        Call(f"{cls.__name__}.{name}", name, member)
        for name, member in members(cls).items()
        if not isinstance(member, property)
    ]


def exported(suffix):
    path = "erstwhile.domain.model.snapshots" if "snap" in suffix else f"erstwhile{suffix}"
    module = import_module(path)
    return {name: getattr(module, name) for name in module.__all__}


def functions(things):
    return [Call(name, name, each) for name, each in things.items() if inspect.isfunction(each)]


def is_error(thing):
    return inspect.isclass(thing) and issubclass(thing, Exception)


def classes(things):
    found = [each for each in things.values() if inspect.isclass(each) and not is_error(each)]
    return sorted(found, key=lambda cls: cls.__name__ != "Engine")


def handed_out():
    return [getattr(types, name) for name in HANDED_OUT.split()]


def calls():
    """Every public call."""
    things = [exported(suffix) for suffix in MODULES]
    found = [call for each in things for call in functions(each)]
    for cls in [cls for each in things for cls in classes(each)] + handed_out():
        found += filter(None, [constructor(cls), *methods(cls)])
    return found


def class_section(cls, aliases):
    """`tests.surface` reads the line of fields and the table, which come before any subheading."""
    name = cls.__name__
    parts = [f"### {name}", *prose(paragraphs(cls))]
    if made := constructor(cls):
        is_subclassed = made.name == "__init_subclass__"
        parts += entry(made, aliases, [CLASS_KEYWORDS.format(name)] if is_subclassed else [])
    if named := fields(cls):
        parts.append("Fields: " + ", ".join(f"`{field}`" for field in named) + ".")
    rows = []
    for key, member in members(cls).items():
        link = "" if isinstance(member, property) else f" [Details](#{name.lower()}{key})"
        rows.append((key, (summary(member) + link).strip()))
    parts.append(table("| member | summary |", rows))
    for call in methods(cls):
        parts += [f"#### {call.key}", *entry(call, aliases, paragraphs(call.thing))]
    return parts


def module_section(suffix, aliases):
    things = exported(suffix)
    constants = [
        (name, NOTES[name])
        for name, thing in things.items()
        if not inspect.isclass(thing) and not inspect.isfunction(thing)
    ]
    parts = [f"## erstwhile{suffix}", table("| name | summary |", constants)]
    for call in functions(things):
        parts += [f"### {call.name}()", *entry(call, aliases, paragraphs(call.thing))]
    for cls in classes(things):
        parts += class_section(cls, aliases)
    rows = [
        (f"{name}({', '.join(base.__name__ for base in cls.__bases__)})", summary(cls))
        for name, cls in things.items()
        if is_error(cls)
    ]
    return [*parts, "### Errors" * bool(rows), table("| error | meaning |", rows)]


def types_section(aliases):
    return [
        "## Types in signatures",
        *prose([TYPES]),
        bullets(
            f"**`{name}`** is `{double_quoted(aliases[name])}`. {text}"
            for name, text in ALIASES.items()
        ),
        "These names also appear in signatures, and have no section of their own.",
        table("| name | meaning |", OTHERS.items()),
    ]


def page():
    aliases = {}
    body = [part for suffix in MODULES for part in module_section(suffix, aliases)]
    body.append("## What calls hand out")
    body += [part for cls in handed_out() for part in class_section(cls, aliases)]
    parts = [
        *prose(INTRO.split("\n\n")),
        "## Errors that any call may raise",
        *raises(ANY_CALL, "Any call may raise"),
        *raises(ANY_WRITE, "Any call that stores events may also raise"),
        *prose(SHARED_ERRORS.split("\n\n")),
        *types_section(aliases),
        *body,
    ]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
