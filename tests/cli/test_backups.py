import io
import json

import pytest

from erstwhile import InvalidInput
from tests.support import everything
from tests.support.models import Added, Counter, Invoice, Order

APP = ("--app", "tests.support.everything:app")


@pytest.fixture
def engine(url):
    with everything.app(url) as engine:
        everything.write(engine)
        yield engine


def exported(engine, **options):
    engine.export(file := io.BytesIO(), **options)
    return file.getvalue()


def test_a_store_goes_to_the_other_database_and_back_unchanged(
    engine, cli, new_url, kind, tmp_path
):
    first, file = cli("export").out, tmp_path / "store.jsonl.gz"
    assert all(json.loads(line)["kind"] for line in first.splitlines())
    source = engine.internals.store.url
    for target in (new_url("postgres" if kind == "sqlite" else "sqlite"), new_url()):
        assert cli("export", file, "--db", source).status == 0
        assert (
            cli("restore", file, "--db", target, *APP, "--json").json["events"] == engine.position()
        )
        assert cli("export", "--db", target).out == first
        source = target
    everything.check(source)


def test_a_tenants_export_has_nothing_of_another_and_can_be_read(engine, new_url):
    with engine.scope("globex"):
        data = exported(engine)
    assert b"acme" not in data.lower()
    with everything.app(new_url()) as other, other.scope("globex"):
        other.restore(io.BytesIO(data))
        assert (other.values.get(Order, "order")["size"], other.verify()) == (4, [])
        assert other.fire(Counter, "new", Added()).version == 1


def test_secrets_are_exported_only_when_asked_for(engine):
    assert [b"whsec_" in exported(engine, secrets=asked) for asked in (False, True)] == [
        False,
        True,
    ]


DAMAGE = {
    "cut off": lambda data: data[: len(data) // 2],
    "is cut": lambda data: data[: data.rindex(b'{"kind":"end"')],
    "altered": lambda data: data.replace(b"9.50", b"9.51"),
    "been altered": lambda data: b"\n".join(data.split(b"\n")[:2] + data.split(b"\n")[3:]),
    "not an Erstwhile export": lambda data: b"id,name\n",
    "reads up to 3": lambda data: data.replace(b'"format":3', b'"format":4'),
}


def test_a_cut_off_or_altered_file_is_refused_whole(engine, cli, new_url, tmp_path):
    target, file = new_url(), tmp_path / "damaged.jsonl"
    for cause, damage in DAMAGE.items():
        file.write_bytes(damage(exported(engine)))
        assert cause in cli("restore", file, "--db", target).error
    assert "no Erstwhile store" in cli("status", "--db", target).error
    with pytest.raises(InvalidInput, match="empty store"):
        engine.restore(io.BytesIO(exported(engine)))


def test_types_that_the_restoring_code_lacks_are_kept_for_their_own_code(
    engine, open_engine, new_url
):
    target = new_url()
    assert "invoice" in open_engine([], target).restore(io.BytesIO(exported(engine))).unknown
    with everything.app(target) as other:
        assert "invoice" in other.status().stale
        assert (other.counts(Invoice), other.get(Invoice, "inv").version) == ({"sent": 1}, 3)


@pytest.mark.parametrize("kind", ["sqlite"])
def test_an_export_never_overwrites_its_own_store(engine, cli, url):
    assert "the store itself" in cli("export", url).error


def test_an_export_is_of_one_moment(engine, open_engine):
    class Interrupted(io.BytesIO):
        def write(self, line):
            if b'"position":1,' in line:
                with everything.app(engine.internals.store.url) as other:
                    other.work()
            return super().write(line)

    before = exported(engine)
    engine.export(file := Interrupted())
    assert file.getvalue() == before != exported(engine)
