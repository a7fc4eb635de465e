from decimal import Decimal

import pytest

from tests.support.models import Drafted, Invoice


def test_fire_stores_an_event_exactly_and_once_for_a_key(cli, engine):
    cli("fire", "invoice", "a", "drafted", "--actor", "ada")
    amount = "12345678901234567890.12"
    for _ in range(2):
        data = f'{{"amount": {amount}}}'
        done = cli("fire", "invoice", "a", "line_added", "--data", data, "--key", "k", "--json")
    assert (done.json["version"], engine.get(Invoice, "a").total) == (2, Decimal(amount))
    assert engine.history(Invoice, "a")[0].actor == "ada"


@pytest.mark.parametrize(
    ("arguments", "why"),
    [
        (["invoice", "a", "sent"], "at least one line"),
        (["invoice", "a", "snet"], "sent"),
        (["invoice", "a", "line_added"], "amount"),
        (["invoice", "a", "line_added", "--data", "{"], "not JSON"),
        (["invoice", "a", "voided", "--expected-version", 4], "version"),
        (["membership", "a", "joined"], "built in"),
    ],
)
def test_a_refused_fire_says_why_in_one_line(cli, engine, arguments, why):
    engine.fire(Invoice, "a", Drafted())
    assert why in cli("fire", *arguments).error
    assert engine.position() == 1


def test_explain_says_what_may_fire_and_why_the_rest_may_not(cli, engine):
    engine.fire(Invoice, "a", Drafted())
    every = {each["event"]: each for each in cli("explain", "invoice", "a", "--json").json}
    assert (every["line_added"]["undecided"], every["voided"]["allowed"]) == (True, True)
    refused = cli("explain", "invoice", "a", "sent")
    assert (refused.status, "at least one line" in refused.out) == (1, True)
    assert cli("explain", "invoice", "a", "line_added", "--data", '{"amount": -1}').status == 1
    assert engine.position() == 1
