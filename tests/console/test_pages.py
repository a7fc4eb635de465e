import html
import re

import pytest
from starlette.applications import Starlette
from starlette.testclient import TestClient

from erstwhile import DefinitionError, Lifecycle, Retries, Transition
from erstwhile.console import ALL_TENANTS, console
from erstwhile.console.access import standalone
from erstwhile.presenting import graphs
from tests.console.conftest import HOSTILE
from tests.support.models import Added, Counter, Drafted


def mounted(engine, verdict):
    async def authorize(request):
        return verdict

    site = Starlette()
    site.mount("/ops", console(engine, authorize=authorize))
    return TestClient(site, base_url="http://127.0.0.1/ops/")


def crawl(client):
    """Every page that links lead to, with one version of each record."""
    pages, waiting = {}, ["./"]
    while waiting:
        key = re.sub(r"&version=\d+|#.*", "", link := waiting.pop())
        if "sort=" in key:  # One sorted page of each kind and type stands for the rest.
            key = f"{key.partition('&')[0]}&sort"
        if key and key not in pages:
            response = client.get(link.partition("#")[0].removeprefix("./"))
            assert response.status_code == 200, link
            assert "default-src 'none'" in response.headers["content-security-policy"]
            pages[key] = response.text
            waiting += map(html.unescape, re.findall(r' (?:href|src)="([^"]+)"', response.text))
    return pages


def test_every_link_leads_to_a_page_on_which_stored_text_is_text(engine):
    before, pages = engine.position(), crawl(mounted(engine, ALL_TENANTS))
    assert {link.partition("?")[0] for link in pages} >= {
        "type",
        "record",
        "runs",
        "run",
        "log",
        "chart.svg",
        *("summary", "times", "changes", "moved", "store", "records.csv"),
    }
    assert [
        link
        for link, page in pages.items()
        if ".csv" not in link and ("<script>" in page or "<img src=x" in page)
    ] == []
    assert "&lt;script&gt;" in pages["type?type=case"].partition("</svg>")[0]
    assert ("no such address" in pages["./"], engine.position()) == (True, before)


def test_the_callback_fixes_the_tenant(engine):
    client = mounted(engine, "acme")
    everything = "".join(crawl(client).values())
    assert ("Uno+Two" in everything, "globex" in everything, "secret order" in everything) == (
        True,
        False,
        False,
    )
    assert client.get("record?type=order&id=secret+order&tenant=globex").status_code == 404
    assert mounted(engine, True).get("type?type=order").status_code == 400
    assert mounted(engine, None).get("").status_code == 403
    with pytest.raises(DefinitionError):
        console(engine, authorize=None)


def test_lists_filter_and_page(engine):
    client = mounted(engine, ALL_TENANTS)
    with engine.transaction():
        for n in range(30):
            engine.fire(Counter, f"n{n:02}", Added(n=n), actor="counter")
    second = re.search(r'rel="next" href="([^"#]+)', client.get("type?type=counter").text)[1]
    assert re.findall(r">(n\d\d)<", client.get(html.unescape(second)).text)[0] == "n24"
    assert (
        client.get("type?type=order&where=size+%3E+3&state=draft").text.count(">order</a></td>")
        == 2
    )
    assert "No records match" in client.get("type?type=order&at=2020-01-01").text
    assert client.get("log?type=counter&event=added&actor=counter").text.count(">added<") == 30


@pytest.mark.parametrize(
    ("link", "status", "cause"),
    [
        ("type?type=nope", 400, "unknown type"),
        ("type?type=order&where=sise+%3E+1", 200, "did you mean"),
        ("record?type=invoice&id=inv&version=9", 404, "did not exist"),
        ("record?type=invoice&id=inv&version=x", 400, "whole number"),
        ("log?actor=%00", 400, "NUL"),
        ("?stuck=ever", 200, "not a duration"),
    ],
)
def test_a_bad_request_is_told_why(engine, link, status, cause):
    response = mounted(engine, ALL_TENANTS).get(link)
    assert (response.status_code, cause in response.text) == (status, True)


def test_on_its_own_it_checks_the_host_and_the_token_and_takes_no_writes(engine, cli):
    client = TestClient(
        console(engine, authorize=standalone([], "t0ken", ALL_TENANTS)), base_url="http://localhost"
    )
    right = ("anyone", "t0ken")
    assert [client.get("/", auth=auth).status_code for auth in (None, ("a", "wrong"), right)] == [
        401,
        401,
        200,
    ]
    assert client.get("/", auth=right, headers={"host": "localhost.example"}).status_code == 400
    assert client.post("/", auth=right).status_code == 405
    assert "needs --token" in cli("console", "--host", "0.0.0.0", "--db", "no-such.db").error


def test_graph_prints_a_lifecycle_in_three_forms(cli):
    assert "s0 --> s1: sent (if has_lines)" in cli("graph", "invoice").out
    assert 's2 [label="paid", peripheries=2];' in cli("graph", "invoice", "--format", "dot").out
    assert cli("graph", "invoice", "--json").json["terminal"] == ["paid", "void"]
    graph = graphs.declared(Lifecycle(Transition(Drafted, to=HOSTILE + "\n")))
    assert "<" not in graphs.mermaid(graph)
    assert 'label="\\"\'>' in graphs.dot(graph)


def test_a_record_is_shown_even_if_one_of_its_guards_breaks(open_engine):
    class Brittle(Counter):
        lifecycle = Lifecycle(
            Transition(Added, to="open"),
            Transition(Added, source="open", guards=[lambda *_: {}[1]]),
        )

    engine = open_engine([Brittle])
    engine.fire(Brittle, "a", Added())
    page = mounted(engine, True).get("record?type=brittle&id=a")
    assert (page.status_code, "could not be checked: KeyError" in page.text) == (200, True)


@pytest.mark.parametrize("link", ["type?type=invoice&after=%00", "runs?skip=100"])
def test_odd_parameters_still_get_their_page(engine, link):
    assert mounted(engine, ALL_TENANTS).get(link).status_code == 200


def test_no_page_shows_or_tells_the_secrets_in_a_webhooks_url(open_engine):
    def call_out(counter, record):
        raise OSError("no answer from https://ada:zebra@hooks.example.com/in?code=zebra")

    class Caller(Counter):
        lifecycle = Lifecycle(Transition(Added, to="open", deferred=[call_out]))

    engine = open_engine([Caller, Counter], retries=Retries(attempts=1))
    engine.fire(Caller, 1, Added())
    engine.work()
    engine.webhooks.subscribe("https://hooks.example.com/in?code=zebra#zebra", Counter)
    client = mounted(engine, ALL_TENANTS)
    pages = crawl(client)
    assert [link for link, page in pages.items() if "zebra" in page] == []
    for link in ("./", "log", "records.csv?type=webhook"):
        assert "hooks.example.com/in" in pages[link], link
    for question in ("by=url", "of=url&op=max", "where=url>'https://i'"):
        assert client.get(f"summary?type=webhook&{question}").status_code == 400
