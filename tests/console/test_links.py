import re
from urllib.parse import parse_qsl

from starlette.testclient import TestClient

from erstwhile.console import ALL_TENANTS, console
from tests.surface import shop

# Each parameter's value is chosen so that the page would differ without it.
LINKS = [
    "/?stuck=100d",
    "/chart.svg?type=order",
    "/type?type=order&state=shipped",
    "/type?type=order&where=items+>+1",
    "/type?type=order&at=2024-01-02",
    "/type?type=order&after=empty&tenant=acme",
    "/record?type=order&id=shipped&tenant=acme&version=1",
    "/record?type=order&id=shipped&tenant=acme&at=2024-01-02",
    "/record?type=order&id=empty&tenant=acme&actor=lee",
    "/record?type=card&id=Acme&tenant=acme",
    "/runs?type=sync",
    "/runs?status=queued",
    "/runs?outcome=pending",
    "/runs?freshness=likely_stale",
    "/runs?skip=1",
    "/run?id={run}&tenant=acme",
    "/log?type=order",
    "/log?event=filled",
    "/log?actor=kim",
    "/log?before=3",
    "/type?type=order&q=ship",
    "/type?type=order&sort=-id",
    "/records.csv?type=order&state=shipped",
    "/summary?type=order&by=email&of=items",
    "/times?type=order&at=2024-01-02",
    "/changes?type=order&to=2024-01-02",
    "/changes?type=order&from=2024-01-02",
    "/moved?type=order&from=placed&to=shipped",
    "/stuck?for=100d",
    "/store",
    "/console.css",
    "/console.js",
    "/icon.svg",
]
CONTENT_TYPES = {
    "": "text/html",
    "css": "text/css",
    "csv": "text/csv",
    "js": "text/javascript",
    "svg": "image/svg+xml",
}


def content(response):
    """Without the tags, in which links and forms repeat even a parameter that is ignored."""
    return response.status_code, re.sub(r"<[^>]*>", " ", response.text).split()


def test_every_page_heeds_each_of_its_parameters(tmp_path):
    with shop.opened(tmp_path) as engine:
        [run] = engine.runs.list(type="sync")
        with engine.scope("globex"):
            engine.fire(shop.Order, "another", shop.Placed())
        with TestClient(console(engine, authorize=lambda request: ALL_TENANTS)) as client:
            for link in LINKS:
                path, _, query = link.format(run=run.id).partition("?")
                parameters = dict(parse_qsl(query))
                page = client.get(path, params=parameters)
                assert page.status_code == 200, link
                content_type = CONTENT_TYPES[path.partition(".")[2]]
                assert page.headers["content-type"].startswith(content_type), link
                for name in parameters:
                    others = {key: value for key, value in parameters.items() if key != name}
                    assert content(client.get(path, params=others)) != content(page), (link, name)
