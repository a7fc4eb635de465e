"""A fingerprint changes when the meaning may have, and is the same in every process."""

import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from tests.deploys import fingerprint_cases as cases
from tests.deploys import rich_application
from tests.deploys.applications import NEW, OLD, fingerprints, imported, write
from tests.support.processes import PATIENCE, ROOT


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


def python(*arguments, cwd=ROOT, **environment):
    command = [sys.executable, "-B", *arguments]
    options = {"cwd": cwd, "env": os.environ | environment, "timeout": PATIENCE}
    return tuple(subprocess.check_output(command, text=True, **options).split())


def test_an_application_has_one_fingerprint_however_it_is_started():
    """It is given to `python -c`, where it has no source, and also imported."""
    with open(rich_application.__file__) as file:
        program = file.read() + (
            "import sys\n"
            "from tests.deploys import applications, rich_application\n"
            "print(*applications.fingerprints(sys.modules['__main__']))\n"
            "print(*applications.fingerprints(rich_application))\n"
        )
    here = fingerprints(rich_application)
    for seed in "123":
        assert python("-c", program, PYTHONHASHSEED=seed) == here + here
    edited = python("-c", program.replace("self.total -= first", "self.total += first"))
    assert set(here).isdisjoint(edited[:2])


def in_a_process(folder, case, side=OLD, first=""):
    """The fingerprints of a case whose `site-packages` is beside it."""
    write(folder, case, side)
    program = (
        f"import sys; sys.path[:0] = [{str(ROOT)!r}, {str(folder / 'site-packages')!r}]\n{first}\n"
        "import app; from tests.deploys.applications import fingerprints; print(*fingerprints(app))"
    )
    return python("-c", program, cwd=folder)


@each_of(cases.OUTSIDE)
def test_installed_packages_and_settings_count_and_the_process_does_not(tmp_path, case):
    old = in_a_process(tmp_path / "one", case)
    assert in_a_process(tmp_path / "another", case, first="import other") == old
    assert set(in_a_process(tmp_path / "new", case, NEW)).isdisjoint(old)


def test_the_checkout_and_the_order_of_imports_do_not_count(tmp_path):
    case = cases.using(
        "other.HANDLERS[x], open(HERE / 'rates'), os.path.dirname(__file__), KINDS[x]",
        "import os, pathlib, other, a, b\nHERE = pathlib.Path(__file__).resolve().parent\n"
        "KINDS = {kind: 1 for kind in set('abcdefgh')}",
        other="HANDLERS = {}",
    ) | {
        f"{name}.py": f"import other\nother.HANDLERS[{name!r}] = lambda: {name!r}" for name in "ab"
    }
    assert in_a_process(tmp_path / "1", case) == in_a_process(
        tmp_path / "2", case, first="import b"
    )


def test_a_package_that_is_upgraded_under_a_process_does_not_speak_for_it(tmp_path):
    case = cases.OUTSIDE["installed function"]
    file = str(tmp_path / "old" / "site-packages" / "tax" / "__init__.py")
    upgrade = (
        "from erstwhile import Engine; import app\n"
        f"old = open({file!r}).read(); open({file!r}, 'w').write(old.replace('1', '2'))"
    )
    running = in_a_process(tmp_path / "old", case, first=upgrade)
    assert set(running).isdisjoint(in_a_process(tmp_path / "new", case, NEW))


@pytest.mark.parametrize(
    ("rate", "top", "change"),
    [
        ("RATE", "RATE = 1", "RATE = 2"),
        ("RATES['a'][0]", "RATES = {'a': [1]}", "RATES['a'][0] = 2"),
        ("RATES['a']", "RATES = collections.defaultdict(lambda: 1)", "RATES['a'] = 2"),
        ("C.rate", "C = types.SimpleNamespace(rate=1)", "C.rate = 2"),
        ("C.rate", "class Config: rate = 1\nC = Config()", "C.rate = 2"),
        ("C.f()", "class C: f = lambda: 1", "C.f = lambda: 2"),
        ("int(os.getenv('A_RATE', 1))", "import os", "os.environ['A_RATE'] = '2'"),
    ],
)
def test_a_setting_that_changes_between_two_engines_is_seen_by_the_second(
    tmp_path, open_engine, monkeypatch, rate, top, change
):
    monkeypatch.setenv("A_RATE", "1")
    case = cases.using(rate, top, apply="self.rate = work(event)", bill="rate: int = 0")
    with imported(write(tmp_path / "app", case)) as app:
        assert open_engine([app.Bill]).fire(app.Bill, "a", app.Added()).rate == 1
        exec(change, vars(app))
        assert [bill.rate for bill in open_engine([app.Bill]).find(app.Bill)] == [2]


def test_a_cache_that_fills_before_the_first_write_does_not_count(tmp_path, open_engine):
    case = cases.STATE["calls in a validator"]
    for count in (1, 2, 3):
        with imported(write(tmp_path / "app", case)) as app:
            engine = open_engine([app.Bill])
            events = [(f"{count} {x}", app.Added(x=x)) for x in range(count)]
            engine.fire_many(app.Bill, events)
    assert [each.ours for each in engine.status().generations] == [True]


def test_an_engine_that_is_made_while_its_module_loads_sees_what_is_defined_later(tmp_path, url):
    bottom = f"import erstwhile\nENGINE = erstwhile.Engine({url!r}, [Bill])\nRATE = 1"
    case = cases.code(
        "def work(x):\n    from other import f\n    return f()",
        apply="self.total = work(event)",
        bottom=bottom,
        other="from app import RATE\ndef f(): return RATE",
    )
    for rate in (1, 2, 3):
        changed = case | {"bottom": bottom.replace("RATE = 1", f"RATE = {rate}")}
        with imported(write(tmp_path / "app", changed)) as app, app.ENGINE as engine:
            engine.fire(app.Bill, str(rate), app.Added())
            assert [bill.total for bill in engine.find(app.Bill)] == [rate] * rate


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
