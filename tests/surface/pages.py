"""The console's URLs, which people keep and share."""

import re
from urllib.parse import parse_qsl

from starlette.testclient import TestClient

from erstwhile.console import ALL_TENANTS, console
from tests.surface import shop
from tests.surface.shop import Order, Placed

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
    "/changes?type=order&from=2023-01-01&to=2024-01-02",
    "/moved?type=order&from=placed&to=shipped",
    "/stuck?for=100d",
    "/store",
    "/console.css",
    "/console.js",
    "/icon.svg",
]


def pages(folder, links=LINKS):
    with shop.opened(folder) as engine:
        [run] = engine.runs.list(type="sync")
        with engine.scope("globex"):
            engine.fire(Order, "another", Placed())
        with TestClient(console(engine, authorize=lambda request: ALL_TENANTS)) as client:
            return {link: _page(client, link.format(run=run.id)) for link in links}


def _page(client, link):
    path, _, query = link.partition("?")
    parameters = dict(parse_qsl(query))
    response = client.get(path, params=parameters)

    def matters(name):
        others = {key: value for key, value in parameters.items() if key != name}
        return _content(client.get(path, params=others)) != _content(response)

    content_type, _, _ = response.headers["content-type"].partition(";")
    return {
        "status": response.status_code,
        "content type": content_type,
        "heeds": list(filter(matters, parameters)),
    }


def _content(response):
    """Without the tags, in which links and forms repeat even a parameter that is ignored."""
    return response.status_code, re.sub(r"<[^>]*>", " ", response.text).split()
