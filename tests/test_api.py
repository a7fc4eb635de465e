import builtins
import inspect
import pkgutil
import re

import typer.main

import erstwhile
from erstwhile.cli import app
from tests import api
from tests.api_errors import ANY_CALL, ANY_WRITE, RAISES
from tests.support.processes import ROOT


def test_the_public_names_and_signatures_are_those_of_the_reference():
    assert api.page().splitlines() == api.PAGE.read_text().splitlines()


def test_every_public_call_and_no_other_has_an_entry_in_the_table_of_errors():
    assert {call.key for call in api.calls()} == set(RAISES)


def test_every_error_that_the_table_names_exists_and_is_public():
    for name in {name for errors in (ANY_CALL, ANY_WRITE, *RAISES.values()) for name in errors}:
        if "." in name:
            error = pkgutil.resolve_name(name)
        else:
            error = getattr(erstwhile if name in erstwhile.__all__ else builtins, name, None)
        assert api.is_error(error), name


def test_every_public_error_is_raised_by_some_call():
    named = {name for errors in (ANY_CALL, ANY_WRITE, *RAISES.values()) for name in errors}
    public = {name for name, thing in api.exported("").items() if api.is_error(thing)}
    assert public - named == {"StoreBusy", "StoreUnavailable"}  # Both come under StoreError.


def test_every_parameter_has_its_type_in_the_reference():
    for call in api.calls():
        shown = api.signature(call, {})
        for name in inspect.signature(call.thing).parameters:
            is_receiver = name == "self" or (name == "cls" and call.name == "__init_subclass__")
            assert is_receiver or re.search(rf"\b{name}: ", shown), (call.key, name)


def test_every_command_and_flag_is_in_the_docs():
    def words(command):
        for name, inner in getattr(command, "commands", {}).items():
            yield from (name, *words(inner))
        yield from (flag for p in command.params for flag in p.opts if flag.startswith("--"))

    docs = "".join((ROOT / f"docs/{page}.md").read_text() for page in ("command-line", "files"))
    assert {word for word in words(typer.main.get_command(app)) if word not in docs} == set()
