"""How `--help` lists and describes the commands."""

import re
from typing import Any

from typer.core import TyperCommand, TyperGroup

# Each command by its group, with an example of what follows its name.
GROUPS = {
    "Read": {
        "show": "invoice inv-1 --at 2024-03-31",
        "history": "invoice inv-1",
        "list": "invoice --where 'total > 100' --order-by=-total --limit 20",
        "counts": "invoice --at 2024-03-31",
        "summarize": "invoice --by customer --sum total",
        "stuck": "invoice --for 7d",
        "explain": "invoice inv-1 sent",
        "graph": "invoice --format dot",
        "console": "--port 8000",
    },
    "Write": {"fire": "invoice inv-1 sent --actor ada", "demo": ""},
    "Bring data in and out": {
        "import-log": "tickets.csv --id Ticket --event Status --time When",
        "import-values": "case costs.xlsx --id Ticket --field cost=decimal",
        "adopt": "invoice invoices.csv --id Number --state Status",
        "export": "backup.jsonl.gz",
        "restore": "backup.jsonl.gz --db new.db",
    },
    "Operate": {
        "status": "",
        "worker": "--concurrency 8",
        "rebuild": "revenue --workers 4",
        "skip": "revenue 1042 --reason 'a test order'",
        "check": "--app shop:TYPES",
        "verify": "",
        "migrate": "--db shop.db",
        "dead-letters list": "",
        "dead-letters retry": "--all",
        "dead-letters discard": "--all",
    },
    "Erase and prove": {
        "erase": "customer c-1 --reason 'request 42'",
        "erase-person": "kim --reason 'request 42'",
        "erase-tenant": "acme --reason 'contract ended'",
        "erase-again": "erasures.json",
        "erasures list": "--json",
        "compact": "",
        "seal": "",
        "prove": "invoice inv-1",
        "check-proof": "proof.json",
    },
    "Built-in types": {
        "fields list": "invoice",
        "fields define": "invoice discount decimal",
        "fields export": "invoice",
        "fields import": "fields.json",
        "members list": "project p-1",
        "members pending": "project p-1",
        "members targets": "ada",
        "members who-can": "invoice inv-1 sent",
        "runs list": "",
        "runs show": "RUN_ID",
        "runs reconcile": "",
    },
}
EXAMPLES = {
    name: f"erstwhile {name} {rest}".strip()
    for commands in GROUPS.values()
    for name, rest in commands.items()
}
_ORDER = list(dict.fromkeys(name.split()[0] for name in EXAMPLES))
_NUMBERS = re.compile("int|float")


def group_of(command: str) -> str:
    """The heading under which a command, or a word that starts several, is listed."""
    return next(
        heading
        for heading, names in GROUPS.items()
        if any(name.split()[0] == command for name in names)
    )


def _plainly(parameters: list[Any]) -> list[Any]:
    """Have each show what is to be typed, and not its Python type."""
    for parameter in parameters:
        shown = type(parameter).display_type_rich

        def placeholder(ctx: Any, each: Any = parameter, shown: Any = shown) -> str | None:
            if each.param_type_name == "argument" or each.is_flag:
                return None
            text = str(shown(each, ctx=ctx))
            if not text.startswith("<") or "|" in text:
                return text.strip("<>")
            return "N" if _NUMBERS.search(text) else each.opts[0].lstrip("-").upper()

        parameter.display_type_rich = placeholder
    return parameters


class Command(TyperCommand):
    """Its usage line is as a person would write it."""

    def get_params(self, ctx: Any) -> list[Any]:
        return _plainly(super().get_params(ctx))

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = [each for each in self.params if each.param_type_name == "argument"]
        return ["[OPTIONS]", *(each.metavar or str(each.name).upper() for each in arguments)]


class Group(TyperGroup):
    """It lists its commands in the order of `GROUPS`."""

    def get_params(self, ctx: Any) -> list[Any]:
        return _plainly(super().get_params(ctx))

    def list_commands(self, ctx: Any) -> list[str]:
        names = super().list_commands(ctx)
        return sorted(names, key=_ORDER.index) if ctx.parent is None else names
