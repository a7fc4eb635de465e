"""The types in the reference's signatures, read from the source so that no Python differs."""

import ast
import inspect
from functools import cache
from importlib import import_module

# These aliases keep their names, and the page explains them. Any other is spelled out.
ALIASES = {
    "Id": "An id, a tenant, a workspace or a member. An integer or a UUID stands for its text.",
    "AnyActor": "An actor that you give: an id, an `Agent` or `SYSTEM`.",
    "Actor": "An actor as you get it back. An id has become text.",
    "Where": 'A [filter](querying.md). Build it with `F`, or write it as a dict with "name", "op" '
    'and "value". Every filter in a list must match.',
    "Totals": 'The figures of a summary by their labels, such as `{"revenue": F("total").sum()}`.',
    "By": "What a summary is grouped by: a field's name, a period, or a list of those.",
    "Guard": "A function of the record and the event. It returns `True` to allow the event, and "
    "`False` or a reason to refuse it.",
    "Effect": "A function that an event sets off. It gets the record and the event's `Record`.",
    "Listener": "A function that is called after a commit, with the same arguments as an effect.",
    "Deadline": "A function of the record that says when a timer is due: at a time, or so long "
    "after the record entered its state. `None` means no timer.",
    "Lookup": "A function that gives a record's key, or its keys, under a claim or an index.",
    "Strategy": "A rule for when to take a snapshot, from `erstwhile.snapshots`.",
    "Upcaster": "A function from the JSON data of one version of an event to that of the next.",
    "ScopeResolver": "A function that gives the tenant, or the tenant and the workspace, where no "
    "block has set a scope.",
    "ActorResolver": "A function that gives the actor where neither the call nor a block has one.",
    "Adapter": "A function that gives a run's true outcome, alone or with evidence. It returns "
    "`None` to leave the run as it is.",
    "Translate": "A function from an `eventsourcing` event to the items to fire. Each item is "
    "`(cls, id, event)`, with a dict of options as a fourth part if it needs any.",
    "Access": "What a visitor to the console may see. `True` grants what belongs to no tenant, and "
    "anything false refuses the visitor.",
}
# The other names in signatures that have no section on the page.
OTHERS = {
    "A": "The subclass of `Aggregate` that you give as `cls`.",
    "R": "The class of a projection's rows.",
    "T": "What your function returns, or what a subscription yields.",
    "H": "The handler that you decorate.",
    "System": "The type of `SYSTEM`.",
    "Total": 'A figure for a summary, such as `F("total").sum()`.',
    "Period": 'A day, a week or a month to group by, such as `F("created_at").month()`.',
    "Place": "Where a custom value is being written, for a field type that must look outside it.",
    "DEFAULT": "A lifecycle's snapshots unless you choose others: `Count(100)` and `Terminal()`.",
}
# Internal types that have one value, which is public.
ONE_VALUE = {"Wildcard": "Literal[ANY]", "_All": "Literal[ALL_TENANTS]"}


@cache
def statements(module):
    return ast.parse(inspect.getsource(import_module(module))).body


def definition(name, module):
    """The source of what an alias stands for and the module that has it, or None for no alias."""
    for node in statements(module):
        match node:
            case ast.Assign(targets=[ast.Name(id=target)]) if target == name:
                is_type_variable = isinstance(node.value, ast.Call)
                return None if is_type_variable else (ast.unparse(node.value), module)
            case ast.ImportFrom(module=home) if home.startswith("erstwhile"):
                for imported in node.names:
                    if (imported.asname or imported.name) == name:
                        return definition(imported.name, home)
    return None


class Speller(ast.NodeTransformer):
    """Rewrites one module's annotations. It notes the definition of each alias that it keeps."""

    def __init__(self, module, kept):
        self.module, self.kept = module, kept

    def visit_Name(self, node):
        if node.id in ONE_VALUE:
            return ast.Name(ONE_VALUE[node.id])
        found = definition(node.id, self.module)
        if found is None:
            return node
        text = spelled(*found, self.kept)
        if node.id in ALIASES:
            assert self.kept.setdefault(node.id, text) == text, f"two aliases are named {node.id}"
            return node
        return ast.Name(text)

    def visit_Subscript(self, node):
        return node if ast.unparse(node.value) == "Literal" else self.generic_visit(node)

    def visit_Constant(self, node):
        is_quoted_type = isinstance(node.value, str)
        return ast.Name(spelled(node.value, self.module, self.kept)) if is_quoted_type else node


def spelled(annotation, module, kept):
    """An annotation as the page shows it. The aliases that it still names are added to `kept`."""
    return ast.unparse(Speller(module, kept).visit(ast.parse(annotation, mode="eval")))
