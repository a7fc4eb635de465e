import re
import shlex
from importlib.metadata import version

import pytest
import typer
from starlette.applications import Starlette

from erstwhile.cli import app
from erstwhile.cli.helping import EXAMPLES

WEB = Starlette()


@pytest.fixture
def kind():
    return "sqlite"


def test_every_command_has_plain_help_and_an_example_that_parses(cli):
    root = typer.main.get_command(app)
    for name, example in EXAMPLES.items():
        command = root
        for word in name.split():
            command = command.commands[word]
        command.make_context(name, shlex.split(example)[1 + len(name.split()) :])
    for name in ("", "rebuild", "import-log", "fields define"):
        shown = cli(*name.split(), "--help").out
        assert not re.search(r"<(bool|str|int|list)|\{[A-Z]|\[\[", shown), shown
        assert not name or f"Example: erstwhile {name}" in shown


def test_it_prints_its_version(cli):
    assert cli("--version").out == f"erstwhile {version('erstwhile')}\n"


def test_a_shell_can_complete_commands(cli, monkeypatch, capsys):
    for name, value in {"COMP_WORDS": "erstwhile imp", "COMP_CWORD": "1"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("_ERSTWHILE_COMPLETE", "complete_bash")
    with pytest.raises(SystemExit):
        cli()
    assert capsys.readouterr().out.split() == ["import-log", "import-values"]


@pytest.mark.parametrize(
    "arguments, advice",
    [
        (["show", "invoice", "nope"], "`erstwhile list TYPE`"),
        (["list", "order"], "--tenant"),
        (["show", "invoice"], "see `erstwhile show --help`"),
        (["status", "--app", "tests.cli.test_help:WEB"], "must be a list of types"),
        (["restore", "no-such-file"], "check the path"),
    ],
)
def test_an_error_says_what_to_do_next(cli, engine, arguments, advice):
    assert advice in cli(*arguments).error


def test_graph_shows_effects_and_timers(cli):
    shown = cli("graph", "sale", "--app", "tests.adopting.test_adopt:SALES").out
    assert "then note" in shown and "after 1 day" in shown
