import pytest

from tests.soak.run import GRACE, soak

# The usual limit would leave a soak that used its overtime little time for its checks.
pytestmark = [pytest.mark.slow, pytest.mark.timeout(GRACE + 180)]


def test_no_request_fails_and_nothing_is_lost_under_deploys_kills_crashes_and_cuts(kind, tmp_path):
    report = soak(kind, tmp_path, seconds=8, seed=1)
    assert not report.problems, str(report)


def test_the_soak_fails_without_the_version_check(kind, tmp_path):
    report = soak(kind, tmp_path, seconds=0, seed=1, sabotage="version-check")
    assert any("committed on a stale read" in problem for problem in report.problems), str(report)


def test_the_soak_fails_if_a_commit_leaves_no_other_generation_behind(kind, tmp_path):
    report = soak(kind, tmp_path, seconds=0, seed=1, sabotage="falling-behind")
    assert any("WrongAnswer" in problem for problem in report.problems), str(report)


# On PostgreSQL it takes too long for every run: `make soak ARGS="--sabotage token-check"`.
def test_the_soak_fails_if_a_commit_does_not_check_the_token(tmp_path):
    report = soak("sqlite", tmp_path, seconds=0, seed=1, sabotage="token-check")
    assert any("judged a lost balance" in problem for problem in report.problems), str(report)


def test_the_soak_fails_if_readers_do_not_wait_for_what_an_erasure_has_taken(kind, tmp_path):
    report = soak(kind, tmp_path, seconds=0, seed=1, sabotage="erasure-goal")
    assert any("guest_" in problem for problem in report.problems), str(report)


def test_the_soak_fails_if_an_erasure_knows_only_its_own_marks(tmp_path):
    report = soak("sqlite", tmp_path, seconds=0, seed=1, sabotage="remembered-marks")
    assert any("left its secret" in problem for problem in report.problems), str(report)
