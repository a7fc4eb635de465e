import subprocess
import sys
from datetime import timedelta

import pytest

from erstwhile import SYSTEM, AccessDenied, GuardFailed, Lifecycle, NotFound, Transition, current
from erstwhile.testing import given
from tests.support.models import Added, Counter, Drafted, Invoice, LineAdded, Sent, day


def test_a_scenario_passes_on_what_the_lifecycle_does_and_can_be_used_again():
    draft = given(Invoice, Drafted(), LineAdded(amount=5))
    draft.when(LineAdded(amount=2)).then(total=7, version=3)
    assert draft.when(Sent()).then(state="sent").total == 5
    given(Invoice, Drafted()).when(Sent()).then_refused(GuardFailed, reason="at least one line")
    given(Invoice).when(Sent()).then_refused(NotFound)


@pytest.mark.parametrize(
    ("event", "check", "message"),
    [
        (LineAdded(amount=1), lambda o: o.then(total=2), "total is Decimal..1.., not 2"),
        (LineAdded(amount=1), lambda o: o.then_refused(), "was accepted"),
        (Sent(), lambda o: o.then(), "was refused: .*at least one line"),
        (Sent(), lambda o: o.then_refused(AccessDenied), "refused otherwise"),
        (Sent(), lambda o: o.then_refused(reason="other"), "refused otherwise"),
    ],
)
def test_a_scenario_fails_on_anything_else(event, check, message):
    with pytest.raises(AssertionError, match=message):
        check(given(Invoice, Drafted()).when(event))


def test_guards_see_the_actor_the_time_and_other_records_and_roles_count():
    def allowed(*_):
        now = current()
        return (now.actor, now.now(), now.get(Invoice, "i").state) == ("ada", day(3), "draft")

    class Guarded(Counter):
        lifecycle = Lifecycle(Transition(Added, to="open", guards=[allowed], roles=["clerk"]))

    world = {"at": day(3), "others": [given(Invoice, Drafted(), id="i")]}
    assert given(Guarded).when(Added(), actor="ada", roles=["clerk"], **world).then().total == 1
    given(Guarded).when(Added(), actor="ada", **world).then_refused(AccessDenied)
    given(Guarded).when(Added(), actor=SYSTEM, **world).then_refused(GuardFailed)


def test_it_imports_without_pytest_or_any_extra():
    extras = "pytest", "opentelemetry", "starlette", "jinja2", "dask", "openpyxl"
    code = f"import sys; sys.modules.update(dict.fromkeys({extras})); import erstwhile.testing"
    assert subprocess.run([sys.executable, "-c", code + ", erstwhile.tools"]).returncode == 0


def test_the_plugin_opens_engines_on_a_settable_clock(erstwhile_engine, erstwhile_clock):
    engine = erstwhile_engine([Counter])
    erstwhile_clock.advance(timedelta(days=2))
    engine.fire(Counter, "a", Added())
    assert engine.history(Counter, "a")[0].at == day(2)
