import pytest

from erstwhile import Case
from erstwhile.operations.importing import logs

HEADER = "Ticket;Step;When;Who;Note;Note\n"
ROWS = [
    "007;Closed;2024-01-03 10:00;lee;;b\n",
    "007;Opened;2024-01-01 10:00;ada;NA;a\n",
    "8;Opened;2024-01-02 10:00;;;\n",
    "8;Waiting;2024-01-02 10:00;;;\n",
    "8;Waiting;2024-01-02 10:00;;;\n",
]


@pytest.fixture
def load(cli, tmp_path):
    def run(rows, *options):
        path = tmp_path / "log.csv"
        path.write_text(HEADER + "".join(rows))
        columns = ["--id", "Ticket", "--event", "Step", "--time", "When", "--actor", "Who"]
        return cli("import-log", path, *columns, *options)

    return run


def test_rows_become_cases_in_time_order_with_ties_in_file_order(load, engine):
    assert load(ROWS, "--tz", "Europe/Rome").out == "5 events in 2 cases\n"
    assert engine.counts(Case) == {"Closed": 1, "Waiting": 1}
    assert engine.get(Case, "007").attributes == {"Note": "NA", "Note (2)": "b"}
    assert [(r.target, r.actor, r.at.hour) for r in engine.history(Case, "007")] == [
        ("Opened", "ada", 9),
        ("Closed", "lee", 9),
    ]
    assert [r.target for r in engine.history(Case, "8")] == ["Opened", "Waiting", "Waiting"]


def test_importing_again_adds_only_what_is_new(load):
    load(ROWS)
    assert load(ROWS, "--json").json == {"events": 5, "cases": 2, "added": 0}
    longer = [row.replace(";a\n", ";recomputed\n") for row in ROWS] + [ROWS[-1]]
    assert load(longer, "--json").json["added"] == 1


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("9;Opened;yesterday;;;\n", "line 7, column 'When'"),
        (" ;Opened;2024-01-05;;;\n", "line 7, column 'Ticket'"),
        ("9;;2024-01-05 10:00;;;\n", "line 7, column 'Step'"),
    ],
)
def test_a_bad_row_is_named_and_nothing_is_stored(load, engine, row, cause):
    assert cause in load([*ROWS, row]).error
    assert engine.position() == 0


def test_a_new_row_older_than_its_stored_case_stops_the_whole_file(load, engine, monkeypatch):
    monkeypatch.setattr(logs, "BATCH", 1)
    load(ROWS)
    late = ["9;Opened;2023-01-01 10:00;;;\n", "007;Checked;2024-01-02 10:00;;;\n"]
    assert "line 3, column 'When'" in load(late).error
    assert engine.position() == 5


def test_running_again_completes_an_interrupted_import(load, engine, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(logs, "BATCH", 3)
        patch.setattr("rich.progress.Progress.update", interrupt)
        assert load(ROWS).status == 130
    assert engine.position() == 3
    assert load(ROWS, "--json").json["added"] == 2


def test_a_new_row_may_not_slip_in_before_a_stored_one_of_the_same_time(load):
    load(ROWS)
    assert "line 2," in load(["8;Earlier;2024-01-02 10:00;;;\n", *ROWS]).error


def test_a_row_from_the_future_is_named_before_any_is_stored(load, engine, monkeypatch):
    monkeypatch.setattr(logs, "BATCH", 2)
    assert "line 7, column 'When'" in load([*ROWS, "8;Closed;2999-01-02 10:00;;;\n"]).error
    assert engine.position() == 0


def test_a_dry_run_lists_every_row_that_cannot_be_read(cli, tmp_path):
    file = tmp_path / "log.csv"
    file.write_text("id,what,when\na,x,2024-01-01\nb,x,soon\n,x,2024-01-02\n")
    done = cli("import-log", file, "--id", "id", "--event", "what", "--time", "when", "--dry-run")
    lines = [line.partition(":")[0] for line in done.out.splitlines()]
    assert lines == ["line 3, column 'when'", "line 4, column 'id'", "2 of 3 rows would be refused"]
