import gzip
from pathlib import Path

import pytest

from erstwhile import StoreError
from erstwhile.infrastructure.store import migrations
from tests.support import everything
from tests.support.models import Added, Counter
from tests.support.processes import ROOT, in_threads

FORMATS = sorted((ROOT / "tests/fixtures").glob("format-*"))


def check(folder, url):
    if folder.name != "format-1":
        everything.check_since_format_2(url)
    everything.check(url)


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_a_store_of_every_released_format_opens_whole(folder, kind, url, sql):
    if kind == "sqlite":
        Path(url).write_bytes(gzip.decompress((folder / "sqlite.db.gz").read_bytes()))
    else:
        sql(gzip.decompress((folder / "postgres.sql.gz").read_bytes()))
    check(folder, url)


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_an_export_of_every_released_format_restores_whole(folder, url):
    with everything.app(url) as engine, (folder / "export.jsonl").open("rb") as file:
        engine.restore(file)
    check(folder, url)


def test_a_migration_is_whole_or_nothing_and_runs_once(engine, open_engine, sql, monkeypatch):
    def add_table(admin):
        admin.db.write("CREATE TABLE erstwhile_new AS SELECT count(*) AS n FROM erstwhile_events")

    engine.fire(Counter, "a", Added())
    now, steps = migrations.current_format(), migrations.STEPS
    monkeypatch.setattr(
        migrations, "STEPS", [*steps, add_table, lambda admin: admin.db.write("SELECT broken")]
    )
    with pytest.raises(StoreError, match="broken"):
        open_engine()
    assert sql("SELECT value FROM erstwhile_meta WHERE name = 'format'") == [(str(now),)]
    monkeypatch.setattr(migrations, "STEPS", [*steps, add_table])
    assert in_threads(*[lambda: open_engine().position()] * 4) == [1] * 4
    assert sql("SELECT n FROM erstwhile_new") == [(1,)]
    monkeypatch.undo()
    with pytest.raises(StoreError, match="upgrade"):
        open_engine()
