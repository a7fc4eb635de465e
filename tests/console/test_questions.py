import csv
import html
import re
import sys
from datetime import timedelta

import pytest

from erstwhile import ActivityRecorded, Case, Event, Lifecycle, Transition
from erstwhile.console import ALL_TENANTS
from erstwhile.reading import flows
from tests.console.test_pages import mounted
from tests.support.models import TYPES, Drafted, Invoice, LineAdded, Paid, Sent, day


@pytest.fixture
def engine(open_engine, clock):
    """Invoice n is drafted on day 0, and but for the first, sent on day n. The last is paid."""
    engine = open_engine(TYPES, clock=clock)
    clock.advance(timedelta(days=100))
    for n in range(30):
        events = [Drafted(customer=f"=c{n % 2}"), LineAdded(amount=n + 1), Sent(), Paid()]
        dated = zip(events, [0, 0, n, 40][: 2 if n == 0 else 4 if n == 29 else 3], strict=False)
        engine.fire_many(Invoice, [(f"i{n:02}", e, {"at": day(d)}) for e, d in dated], actor="ada")
    return engine


@pytest.fixture
def get(engine):
    def get(link, verdict=ALL_TENANTS):
        response = mounted(engine, verdict).get(link)
        assert response.status_code == 200, response.text
        return response.text

    return get


def words(page):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())


def ids(page):
    return re.findall(r">(i\d\d)</a>", page)


def test_records_are_searched_sorted_counted_and_downloaded(get):
    link = "?type=invoice&q=I1&sort=-total&where=total+>+17"
    page = get(f"type{link}")
    assert (ids(page), "3 records" in words(page)) == (["i19", "i18", "i17"], True)
    assert page.index('id="records"') < page.index('id="map"')
    rows = list(csv.DictReader(get(f"records.csv{link}").splitlines()))
    assert [(row["id"], row["customer"]) for row in rows[:2]] == [("i19", "'=c1"), ("i18", "'=c0")]
    assert ids(get("type?type=invoice&sort=-total&skip=28")) == ["i01", "i00"]


def test_the_map_has_counts_and_medians_as_of_any_date(get):
    assert "draft → sent sent (if has_lines) 29 15 d" in words(get("type?type=invoice"))
    assert "draft → sent sent (if has_lines) 3 2 d" in words(get("type?type=invoice&at=2024-01-04"))
    assert ids(get("moved?type=invoice&from=draft&to=sent&at=2024-01-04")) == ["i03", "i02", "i01"]
    assert len(ids(get("moved?type=invoice&from=draft&to=sent&skip=25"))) == 4


def test_a_busier_path_is_thicker_and_rare_ones_are_folded(engine, get):
    rare = [(f"r{n}", f"rare {n}") for n in range(20)]
    steps = [(n, state) for n in range(150) for state in ("new", "done")] + rare
    engine.fire_many(Case, [(id, ActivityRecorded(activity=state)) for id, state in steps])
    for link, count, ends in (("", 2, {"7.0"}), ("&paths=all", 22, {"7.0", "1.5"})):
        widths = re.findall(r'stroke-width="([\d.]+)"', get(f"type?type=case{link}"))
        assert (len(widths), set(widths)) == (2 * count, ends)


def test_without_the_layout_library_the_paths_are_a_table(get, monkeypatch):
    monkeypatch.setitem(sys.modules, "pygraphviz", None)
    assert "install pygraphviz . Every path" in words(get("type?type=invoice"))


def test_times_in_states_say_when_they_are_from_a_sample(get, monkeypatch):
    assert "draft 1 29 15 d 27 d 15 d" in words(get("times?type=invoice"))
    monkeypatch.setattr(flows, "_MOST_READ_IN_FULL", 10)
    monkeypatch.setattr(flows, "_SAMPLE", 30)
    assert "from a sample" in get("times?type=invoice")


def test_a_summary_groups_by_any_field(get):
    assert "=c1 15 240 =c0 15 225" in words(get("summary?type=invoice&by=customer&of=total"))
    assert "2024-01-01 30" in words(get("summary?type=invoice&by=created_at&per=month"))
    assert "did you mean" in get("summary?type=invoice&by=custmer")


def test_changes_are_those_between_two_dates(get):
    page = get("changes?type=invoice&from=2024-01-03&to=2024-01-05")
    assert "draft 28 26 -2 sent 2 4 +2" in words(page)
    assert (ids(page), "state draft → sent" in words(page)) == (["i03", "i04"], True)


def test_stuck_records_have_a_total_and_a_page(get):
    assert "See all 29" in get("")
    assert len(ids(get("stuck?for=7d"))) == 29


def test_the_chart_leaves_out_records_that_are_over(engine, get):
    for n in range(5):
        engine.fire(Case, n, ActivityRecorded(activity="open" if n < 2 else "closed"))
    chart = get("chart.svg?type=case")
    assert words(chart) == "2 open 2024-04-10 00:00:00"


def test_the_log_calls_things_by_their_names(engine, get):
    engine.fields.define(Invoice, "discount", "decimal")
    for discount in ("0.50", "0.75"):
        engine.values.set(Invoice, "i00", {"discount": discount})
    engine.cards.create("Home")
    engine.runs.queue("sync", identity={"account": 7})
    engine.erase(Invoice, "i29", whole=True, reason="request 42", actor="dpo")
    page = get("log")
    for text in ("discount: 0.50 → 0.75", "card Home", "run sync account=7", "invoice i29"):
        assert text in words(page)
    assert "i29" not in ids(page)
    engine.seal()
    assert re.search("sealed up to.*this code.*request 42 dpo", words(get("store")))


def test_a_tenant_is_not_told_who_acted_on_a_shared_record(engine, get):
    with engine.scope("globex"):
        engine.fire(Invoice, "i00", LineAdded(amount=1), actor="spy", metadata={"ip": "secret"})
    links = ("", "log", "record?type=invoice&id=i00", "moved?type=invoice&to=draft", "store")
    assert "spy" in get(links[2]) and "secret" in get(links[2])
    for link in links:
        assert not re.search(r"spy|secret|\bada\b|this code", words(get(link, "acme"))), link
    assert "None." in get("store", ("acme", "north"))
    assert ids(get("log?actor=spy", "acme")) == []


def test_an_erased_record_is_in_no_count_now_or_then(engine, get):
    engine.erase(Invoice, "i03", whole=True, reason="asked")
    past = words(get("type?type=invoice&at=2024-01-04"))
    assert "29 records" in past and "sent (if has_lines) 2 1.5 d" in past
    assert "taken 2 times" in get("moved?type=invoice&from=draft&to=sent&at=2024-01-04")
    assert words(get("chart.svg?type=invoice")).startswith("29 open")


class Held(Event): ...


class Begun(Drafted, aliases=["drafted"]): ...


class LaterInvoice(Invoice, name="invoice"):
    lifecycle = Lifecycle(
        Transition(Begun, to="draft"),
        *Invoice.lifecycle.transitions[1:],
        Transition(Held, source="draft", to="held"),
        terminal=["paid", "void"],
    )


def test_pages_outlive_a_deploy(open_engine, get):
    later = open_engine([LaterInvoice])
    later.fire(LaterInvoice, "i00", Held())
    assert "See all 28" in get("")
    for link in ("type?type=invoice", "changes?type=invoice&from=2020-01-01&to=2100-01-01"):
        assert "this code has only" in get(link)
    assert len(ids(mounted(later, ALL_TENANTS).get("log?event=begun").text)) == 30


def test_a_huge_total_is_shown(engine, get):
    engine.fire(Invoice, "i00", LineAdded(amount=10**24))
    assert "1,000,000,000,000,000,000,000,001" in get("summary?type=invoice&of=total")
