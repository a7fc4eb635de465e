"""A fingerprint changes when, and only when, the meaning may have changed."""

import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from tests.deploys import fingerprint_cases as cases
from tests.deploys import rich_application
from tests.deploys.applications import NEW, OLD, fingerprints, imported, write
from tests.support.processes import PATIENCE, ROOT

# If these drift, an upgrade of Erstwhile, Python or pydantic rebuilds the rows of every store.
PINNED = ("6e80b6da3c02d047", "dadcc07c589c7027")


def each_of(table):
    return pytest.mark.parametrize("case", table.values(), ids=list(table))


@pytest.fixture(autouse=True)
def without_bytecode_files(monkeypatch):
    """One would stand in for a source of the same size that is written in the same second."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)


@pytest.fixture
def changed(tmp_path):
    """Whose fingerprints differ between the two versions of a case."""

    def compare(case):
        with imported(write(tmp_path / "old", case, OLD)) as app:
            old = fingerprints(app)
        with imported(write(tmp_path / "new", case, NEW)) as app:
            new = fingerprints(app)
        return [who for who, a, b in zip(["type", "projection"], old, new, strict=True) if a != b]

    return compare


@each_of(cases.SHAPES)
def test_how_an_event_is_read_counts_at_every_depth(changed, case):
    assert changed(case) == ["type", "projection"]


@pytest.mark.skipif(sys.version_info < (3, 12), reason="the syntax is newer")
@each_of(cases.SINCE_3_12)
def test_type_statements_and_parameters_count(changed, case):
    assert changed(case) == ["type", "projection"]


@each_of(cases.CODE)
def test_a_function_counts_with_everything_that_it_uses(changed, case):
    assert changed(case) == ["type", "projection"]


@each_of(cases.OF_THE_TYPE)
def test_state_counts_for_a_projection_only_if_it_needs_state(changed, case):
    assert changed(case) == ["type"]
    assert changed(case | {"projection": "needs_state = True"}) == ["type", "projection"]


@each_of(cases.OF_THE_TYPE_ALONE)
def test_look_ups_timers_and_snapshots_count_for_the_type_alone(changed, case):
    assert changed(case | {"projection": "needs_state = True"}) == ["type"]


@each_of(cases.OF_THE_PROJECTION)
def test_a_projections_own_code_counts_for_it_alone(changed, case):
    assert changed(case) == ["projection"]


@each_of(cases.HARMLESS)
def test_what_cannot_change_the_meaning_does_not_count(changed, case):
    assert changed(case) == []


@each_of(cases.STATE)
def test_what_the_process_has_done_so_far_does_not_count(tmp_path, case):
    with imported(write(tmp_path, case)) as app:
        before = fingerprints(app)
        app.Bill().apply(app.Added())
        app.PROJECTION.fold("a", app.Row(), SimpleNamespace())
        assert fingerprints(app) == before


def python(program, **environment):
    command = [sys.executable, "-c", program]
    options = {"cwd": ROOT, "env": os.environ | environment, "timeout": PATIENCE}
    return tuple(subprocess.check_output(command, text=True, **options).split())


def test_fingerprints_are_the_same_on_every_python_and_pydantic():
    assert fingerprints(rich_application) == PINNED


def test_code_without_source_has_a_steady_fingerprint_under_any_hash_seed():
    """The application is given to `python -c`, and also imported."""
    with open(rich_application.__file__) as file:
        program = file.read() + (
            "import sys\n"
            "from tests.deploys import applications, rich_application\n"
            "print(*applications.fingerprints(sys.modules['__main__']))\n"
            "print(*applications.fingerprints(rich_application))\n"
        )
    one = python(program, PYTHONHASHSEED="1")
    assert one == python(program, PYTHONHASHSEED="2")
    assert one[2:] == PINNED
    edited = python(program.replace("self.total -= first", "self.total += first"))
    assert set(one[:2]).isdisjoint(edited[:2])


BILLING = cases.code(
    "def work(x): return x.n<<~ * 100>>", apply="self.total += work(event)", fold=""
)


def test_a_file_that_is_replaced_after_the_import_does_not_speak_for_the_running_code(
    tmp_path, open_engine
):
    with imported(write(tmp_path / "app", BILLING, OLD)) as old:
        write(tmp_path / "app", BILLING, NEW)
        running = open_engine([old.Bill])
        assert running.fire(old.Bill, "a", old.Added(n=5)).total == 10
    with imported(tmp_path / "app") as new:
        assert [bill.total for bill in open_engine([new.Bill]).find(new.Bill)] == [505]
    assert [bill.total for bill in running.find(old.Bill)] == [10]


@pytest.mark.parametrize("text", [None, "", "def broken(", "\0"], ids=repr)
def test_a_file_that_is_gone_or_broken_still_tells_versions_apart(tmp_path, text):
    found = []
    for number, side in enumerate([OLD, OLD, NEW]):
        with imported(write(tmp_path / str(number), BILLING, side)) as app:
            os.remove(app.__file__)
            if text is not None:
                (tmp_path / str(number) / "app.py").write_text(text)
            found.append(fingerprints(app))
    old, again, new = found
    assert old == again != new


def test_versions_that_differ_in_layout_share_their_rows(tmp_path, open_engine):
    case = cases.HARMLESS["break between lambdas"]
    for name, side in [("old", OLD), ("new", NEW)]:
        with imported(write(tmp_path / name, case, side)) as app:
            engine = open_engine([app.Bill])
            engine.fire(app.Bill, name, app.Added())
    assert [each.ours for each in engine.status().generations] == [True]
