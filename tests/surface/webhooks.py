"""What a webhook's subscriber receives."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

from erstwhile import Agent
from tests.surface import shop
from tests.surface.shapes import shape
from tests.surface.shop import Order, Placed


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        self.server.body = self.rfile.read(int(self.headers["content-length"]))
        self.server.headers = self.headers
        self.send_response(204)
        self.end_headers()

    def log_message(self, *_): ...


@contextmanager
def subscriber():
    """A server at `.url` that keeps the `.headers` and `.body` of the last message."""
    with HTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.url = f"http://127.0.0.1:{server.server_port}/"
        threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.01}).start()
        try:
            yield server
        finally:
            server.shutdown()


def webhooks(folder):
    with shop.opened(folder) as engine, subscriber() as server:
        engine.webhooks.subscribe(server.url, Order)
        engine.fire(Order, "announced", Placed(), actor=Agent("bot"))
        engine.work()
    payload = json.loads(server.body)
    headers = [name.lower() for name in server.headers]
    return {
        "content type": server.headers["content-type"],
        "headers": sorted(name for name in headers if name.startswith("webhook-")),
        "type": payload["type"],
        "payload": shape(payload),
    }
