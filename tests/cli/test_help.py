import re
import shlex
from importlib.metadata import version
from itertools import chain

import pytest
import typer
from starlette.applications import Starlette

from erstwhile.cli import app
from erstwhile.cli.commands import COMMANDS

WEB = Starlette()
WITH_CHOICES = {"format", "clock_change", "on_delete", "on_conflict"}


@pytest.fixture
def kind():
    return "sqlite"


def test_every_command_has_plain_help_and_an_example_that_parses(cli):
    root = typer.main.get_command(app)
    for name, _, example in chain(*COMMANDS.values()):
        command = root
        for word in name.split():
            command = command.commands[word]
        command.make_context(name, shlex.split(example))
        for each in command.params:
            assert each.metavar is not None or each.name in WITH_CHOICES, (name, each.name)
    for name in ("rebuild", "import-log", "fields define"):
        shown = cli(*name.split(), "--help").out
        assert "[[" not in shown and f"Example: erstwhile {name}" in shown


def test_the_commands_are_listed_by_group(cli):
    assert re.search("(?s)" + ".*".join(COMMANDS), cli("--help").out)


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
        (["status", "--app", "no_such_module:TYPES"], "run from the folder"),
        (["restore", "no-such-file"], "check the path"),
    ],
)
def test_an_error_says_what_to_do_next(cli, engine, arguments, advice):
    assert advice in cli(*arguments).error


def test_advice_follows_the_kind_of_error_and_not_its_words(cli, engine):
    assert "`erstwhile list TYPE`" in cli("show", "invoice", "a, use --this").error


def test_graph_shows_effects_and_timers(cli):
    shown = cli("graph", "sale", "--app", "tests.adopting.test_adopt:SALES").out
    assert "then note" in shown and "after 1 day" in shown
