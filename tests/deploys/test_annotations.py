"""An annotation may name what only a type checker can see. Python 3.14 needs no quotes for that."""

import sys

import pytest

from tests.deploys.applications import imported

PROGRAM = """
import dataclasses, functools
from typing import TYPE_CHECKING, Annotated, ClassVar
from erstwhile import Aggregate, Engine, Event, Lifecycle, Personal, Transition
if TYPE_CHECKING:
    from erstwhile import Stamp
    from nowhere import Unknown

@dataclasses.dataclass
class Person:
    name: Annotated[str, Personal("gone")]
    helper: ClassVar[`Unknown`] = None

class Joined(Event):
    person: Person

def passing_on(method):
    return functools.wraps(method)(lambda *arguments: method(*arguments))

class User(Aggregate):
    helper: ClassVar[`Unknown`] = None
    year: int = 0
    lifecycle = Lifecycle(Transition(Joined, to="active"))

    @passing_on
    def apply(self, event: `Unknown`, when: `Stamp`) -> `Unknown`:
        self.year = when.at.year

def make(url: `Unknown`) -> `Unknown`:
    return Engine(url, [User])

def actor(request: `Unknown`) -> `Unknown`:
    return "ada"

def join(engine):
    def block(transaction: `Unknown`) -> `Unknown`:
        return engine.fire(User, "ada", Joined(person=Person("Ada")))
    return engine.transact(block)
"""


@pytest.fixture
def app(tmp_path):
    (tmp_path / "app.py").write_text(
        PROGRAM.replace("`", "" if sys.version_info >= (3, 14) else '"')
    )
    with imported(tmp_path) as module:
        yield module


def test_a_type_a_block_and_a_personal_mark_may_have_such_annotations(app, open_engine):
    engine = open_engine([app.User])
    assert app.join(engine).year == engine.history(app.User, "ada")[0].at.year
    engine.erase(app.User, "ada", reason="asked")
    assert engine.history(app.User, "ada")[0].event.person.name == "gone"


def test_the_function_that_makes_an_engine_may_have_them(app, open_engine, cli):
    app.join(open_engine([app.User]))
    assert cli("check", "--app", "app:make").status == 0


def test_a_callback_for_fastapi_may_have_them(app, open_engine):
    from fastapi import FastAPI
    from fastapi.testclient import TestClient

    from erstwhile.fastapi import install

    api, engine = FastAPI(), open_engine([app.User])
    install(api, engine, actor=app.actor)
    api.get("/")(lambda: app.join(engine).id)
    assert TestClient(api).get("/").json() == "ada"
    assert engine.history(app.User, "ada")[0].actor == "ada"
