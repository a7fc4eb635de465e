"""The `erstwhile` command: what it declares, and what it prints when it is run."""

import csv
import io
import json
import shlex
import shutil
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path

import pytest
import typer.main
from openpyxl import Workbook

from erstwhile.cli import app, run
from tests.surface import shop
from tests.surface.shapes import shape

_HERE = "--tenant acme --workspace north"
_LOG = "--id id --event what --time when"
_ROWS = "--id id --state what --time when"
_LISTS = "--currency USD --list-separator ,"
_KNOWN = "--known-at 2100-01-01"
_LETTERS = (
    "--untaken --handler h --type order --record r --error e --since 2024-01-01 --until 2025-01-01"
)
_FORM = "--encoding utf-8 --delimiter , --clock-change later"

# Each runs on a copy of the shop's store, and but for CSV with --json. Together they give every
# flag and choice. `console` never returns, so it has a test of its own.
LINES = [
    f"show order empty {_HERE}",
    f"show order shipped --version 1 {_HERE}",
    f"show order shipped --position 2 {_HERE}",
    f"show order shipped --at 2024-01-02 --tz Europe/Rome {_HERE}",
    f"show card Acme {_HERE}",
    f"show order missing {_HERE}",
    f"history order shipped --limit 2 {_HERE}",
    f"history order shipped --csv {_HERE}",
    "counts order --at 2024-01-02 --all-tenants",
    f"counts order --position 4 {_HERE}",
    f"list order --state placed --where 'items < 1' --order-by items --limit 1 {_HERE}",
    f"list order --at 2024-01-02 --position 1 {_HERE}",
    f"list order --csv {_HERE}",
    f"stuck order --for 7d --state placed --limit 1 {_HERE}",
    f"""fire order empty filled --data '{{"items": 1}}' --actor ada --key k {_HERE}""",
    f"fire order empty cancelled --as-system --expected-version 1 {_HERE}",
    f"explain order empty --as-system {_HERE}",
    f"explain order empty shipped --data {{}} --actor ada {_HERE}",
    f"import-log log.csv {_LOG} --actor who --day-first --decimal-comma {_FORM}",
    f"import-log log.csv {_LOG} --type order --as-system --timers --month-first {_HERE}",
    f"import-log book.xlsx {_LOG} --sheet log --time-format %d/%m/%Y --decimal-point",
    f"import-log bad-log.csv {_LOG} --dry-run --clock-change earlier",
    f"import-values case values.csv --id id --field n=integer --skip-invalid --day-first {_FORM}",
    "import-values case values.csv --field n=integer --dry-run --month-first --decimal-comma",
    "import-values case book.xlsx --sheet log --field when=date --time-format %d/%m/%Y",
    "import-values case values.csv --field n=text --actor ada",
    "import-values case values.csv --field n=text --decimal-point --clock-change earlier",
    "export out.jsonl --secrets",
    "restore export.jsonl --db new.db",
    f"status --app {shop.APP}",
    "worker --once",
    "rebuild state --workers 1",
    # On SQLite this is refused, with 1, before it connects. An unknown flag gives 2.
    "rebuild --scheduler nowhere",
    "check",
    "verify",
    "verify --limit 1 --db damaged.db",
    "graph order --format json",
    "graph order --format dot",
    "graph order --format mermaid",
    "demo",
    f"fields list order --at 2024-01-02 {_HERE}",
    "fields define order size integer --option min=0 --label Size --required --default 1 "
    "--section Main --on-delete destroy --actor ada",
    "fields define order size integer --on-delete nullify",
    "fields define order size integer --on-delete restrict",
    f"fields export order {_HERE}",
    f"fields import fields.json --on-conflict skip --dry-run --actor ada {_HERE}",
    "fields import fields.json --on-conflict error",
    "fields import fields.json --on-conflict overwrite",
    f"runs list --type import --status completed --outcome succeeded --limit 1 {_HERE}",
    f"runs list --freshness likely_stale {_HERE}",
    f"runs list --outcome failed {_HERE}",
    f"runs show RUN {_HERE}",
    "runs reconcile --dry-run",
    f"members list order empty --at 2024-01-02 {_HERE}",
    f"members pending order empty --at 2024-01-02 {_HERE}",
    f"members targets kim --at 2024-02-01 {_HERE}",
    f"members who-can order empty cancelled --at 2024-02-01 {_HERE}",
    "dead-letters list",
    "dead-letters retry LETTER",
    "dead-letters discard LETTER",
    f"show order shipped {_KNOWN} {_HERE}",
    f"counts order --where 'items > 0' {_KNOWN} {_HERE}",
    f"list order --after empty {_KNOWN} {_HERE}",
    f"summarize order --sum items --avg items --min items --max items --by state {_HERE}",
    f"summarize order --by created_at:month --zone Europe/Rome --order-by count --csv {_HERE}",
    f"summarize order --at 2024-01-02 --position 4 {_KNOWN} --state placed {_HERE}",
    f"summarize order --where 'items > 0' --limit 1 {_HERE}",
    f"import-log log.csv {_LOG} --day-first --where who=ada --final placed --newest-first {_LISTS}",
    f"import-log bad-log.csv {_LOG} --skip-invalid --oldest-first",
    f"import-values case values.csv --field n=text {_LISTS}",
    f"adopt order log.csv {_ROWS} --actor who --day-first --decimal-comma {_FORM} {_HERE}",
    f"adopt order log.csv {_ROWS} --month-first --decimal-point --where who=ada {_LISTS} {_HERE}",
    f"adopt order book.xlsx {_ROWS} --sheet log --time-format %d/%m/%Y --timers {_HERE}",
    f"adopt order bad-log.csv {_ROWS} --dry-run --newest-first --clock-change earlier {_HERE}",
    f"adopt order bad-log.csv {_ROWS} --skip-invalid --oldest-first {_HERE}",
    "worker --once --concurrency 2",
    "skip nothing 1 --reason wrong --actor ada",
    "migrate",
    "compact",
    f"erase order shipped --whole --reason asked --actor dpo {_HERE}",
    f"erase order empty --field scan --context ip --reason asked --dry-run {_HERE}",
    "erase-person kim --address kim@example.com --context ip --reason asked --actor dpo --dry-run",
    "erase-tenant acme --reason left --actor dpo --dry-run",
    "erasures list --after 0",
    "erase-again erasures.json --actor dpo",
    "seal",
    "seal --key missing",
    "verify --checkpoint missing --key missing",
    f"prove order shipped --checkpoint missing --key missing {_HERE}",
    "check-proof missing --checkpoint missing --key missing",
    f"fields list order {_KNOWN} {_HERE}",
    "fields define order phone text --personal",
    f"members list order empty {_KNOWN} {_HERE}",
    f"members pending order empty {_KNOWN} {_HERE}",
    f"members targets kim {_KNOWN} {_HERE}",
    f"members who-can order empty cancelled {_KNOWN} {_HERE}",
    f"dead-letters list {_LETTERS}",
    f"dead-letters retry {_LETTERS}",
    f"dead-letters discard {_LETTERS}",
    "dead-letters retry --all",
    "dead-letters discard --all",
]


def commands(folder):
    return {name: _declared(command) for name, command in _leaves(typer.main.get_command(app))}


def _leaves(group):
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from ((f"{name} {word}", leaf) for word, leaf in _leaves(command))
        else:
            yield name, command


def _declared(command):
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    options = [each for each in command.params if each.param_type_name == "option"]
    return {
        "signature": _as_signature(arguments),
        "requires": [flag for option in options if option.required for flag in option.opts],
        "flags": {
            flag: _option(option)
            for option in options
            for flag in [*option.opts, *option.secondary_opts]
        },
    }


def _as_signature(arguments):
    """Arguments are held to the rules of a function's positional-only parameters."""
    single = [
        each.name if each.required else f"{each.name}={each.default!r}"
        for each in arguments
        if each.nargs == 1
    ]
    repeated = [f"*{each.name}" for each in arguments if each.nargs != 1]
    words = [*single, "/", *repeated] if single else repeated
    return f"({', '.join(words)})"


def _option(option):
    takes = "nothing" if option.is_flag else "values" if option.multiple else "a value"
    found = {"takes": takes}
    if option.default:
        found["default"] = option.default
    if option.envvar:
        found["variables"] = [option.envvar] if isinstance(option.envvar, str) else option.envvar
    return found


def command_lines(folder):
    prepared = folder / "prepared"
    prepared.mkdir()
    with chdir(prepared):
        ids = _prepare()
    found = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("ERSTWHILE_DB", "shop.db")
        patch.setenv("ERSTWHILE_APP", shop.APP)
        # `demo` writes its store there.
        patch.setattr("tempfile.tempdir", str(folder))
        # --app puts the current folder on the path.
        patch.syspath_prepend(folder)
        for number, line in enumerate(LINES):
            with chdir(shutil.copytree(prepared, folder / str(number))):
                found[line] = _outcome([ids.get(word, word) for word in shlex.split(line)])
    return found


def _prepare():
    """Write the files that the lines name, and return the ids that stand for RUN and LETTER."""
    shop.damage(shop.stock(Path("damaged.db")))
    Path("log.csv").write_text("id,what,when,who\nnew,placed,03/04/2023,ada\n")
    Path("bad-log.csv").write_text("id,what,when\na,placed,2023-04-03\nb,placed,\n")
    Path("values.csv").write_text("id,n,spare\na,1,x\nb,many,y\n")
    Path("erasures.json").write_text("[]")
    book = Workbook()
    sheet = book.create_sheet("log")
    sheet.append(["id", "what", "when"])
    sheet.append(["new", "placed", "03/04/2023"])
    book.save("book.xlsx")
    with shop.opened(Path()) as engine:
        Path("fields.json").write_text(json.dumps(engine.fields.export()))
        with engine.scope("acme"), open("export.jsonl", "wb") as file:
            engine.export(file)
        [queued] = engine.runs.list(type="sync")
        [letter] = engine.outbox.dead_letters()
    return {"RUN": queued.id, "LETTER": letter.id}


def _outcome(arguments):
    is_csv = "--csv" in arguments
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()):
        status = run(arguments if is_csv else [*arguments, "--json"])
    found = {"exit status": status}
    printed = out.getvalue()
    if printed and is_csv:
        found["columns"] = next(csv.reader(printed.splitlines()))
    elif printed:
        found["prints"] = shape(json.loads(printed))
    return found
