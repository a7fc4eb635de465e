"""Parallel workers each collect the suite, and refuse to run unless they find the same tests."""

import os
import subprocess
import sys

from tests.support.processes import ROOT

# These zones are 26 hours apart, so they never agree on today's date.
ONE_WORKER = {"PYTHONHASHSEED": "1", "TZ": "EAST-14"}
ANOTHER_WORKER = {"PYTHONHASHSEED": "2", "TZ": "WEST+12"}


def collected(folder, environment):
    command = [sys.executable, "-m", "pytest", "--collect-only", "-q", "-p", "no:cacheprovider"]
    printed = subprocess.check_output(command, cwd=folder, env=os.environ | environment, text=True)
    return [line for line in printed.splitlines() if "::" in line]


def test_every_worker_collects_the_same_tests_in_the_same_order(request):
    tests = collected(ROOT, ONE_WORKER)
    assert request.node.nodeid in tests
    assert tests == collected(ROOT, ANOTHER_WORKER)


def test_bytes_are_kept_out_of_a_tests_id(request):
    id = request.config.hook.pytest_make_parametrize_id(
        config=request.config, val=b"\x1f\x8b", argname="content"
    )
    assert id == "content"
