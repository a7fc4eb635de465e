import typer.main

from erstwhile.cli import app
from tests import api
from tests.support.processes import ROOT


def test_the_public_names_and_signatures_are_those_of_the_reference():
    assert api.page().splitlines() == api.PAGE.read_text().splitlines()


def test_every_command_and_flag_is_in_the_docs():
    def words(command):
        for name, inner in getattr(command, "commands", {}).items():
            yield from (name, *words(inner))
        yield from (flag for p in command.params for flag in p.opts if flag.startswith("--"))

    docs = "".join((ROOT / f"docs/{page}.md").read_text() for page in ("command-line", "files"))
    assert {word for word in words(typer.main.get_command(app)) if word not in docs} == set()
