import json
import subprocess
import sys

import pytest

from benchmarks import harness, report
from tests.support.processes import ROOT

pytestmark = pytest.mark.slow


def test_every_workload_gets_the_right_answer_at_a_tiny_size(kind):
    options = ["--size", "tiny", "--rounds", "1", "--store", kind, "--json"]
    printed = subprocess.check_output([sys.executable, "-m", "benchmarks", *options], cwd=ROOT)
    results = json.loads(printed)["results"]
    assert all(found["value"] > 0 for r in results for found in r["contenders"].values())
    assert "| command | erstwhile / library at its best |" in report.tables(results)
    assert "replay" in report.chart(results)


def test_a_wrong_answer_cannot_win():
    cheat = harness.Workload("sum", "sums/s", {"cheat": lambda _: lambda: harness.rate(1, int, 42)})
    with pytest.raises(harness.WrongAnswer):
        harness.run(cheat, None, 1, 1)
