"""The webhooks' subscribers: one server on loopback, which turns some messages down."""

import hmac
import json
import threading
from base64 import b64decode, b64encode
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from tests.soak.model.lockers import TENANTS

ACCOUNTS = "accounts"


class Receiver:
    """Each tenant subscribes to its lockers under its own name, and one more to the accounts."""

    def __init__(self, journal, random):
        self.refuses_some = True
        self._journal, self._random, self._secrets = journal, random, {}

    def __enter__(self):
        answer = self._answer

        class Handler(BaseHTTPRequestHandler):
            def handle(self):
                with suppress(ConnectionError):  # The worker has been killed.
                    super().handle()

            def do_POST(self):
                length = int(self.headers.get("content-length", -1))
                body = self.rfile.read(max(length, 0))
                if len(body) == length:
                    self.send_response(answer(self.path.strip("/"), self.headers, body))
                    self.end_headers()

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        threading.Thread(target=self._server.serve_forever, args=[0.05]).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def subscribe(self, app):
        self._subscribe(app, ACCOUNTS, app.Account)
        for tenant in TENANTS:
            with app.engine.scope(tenant):
                self._subscribe(app, tenant, app.Locker)
        self._journal.note("subscribed", after=app.engine.position())

    def _subscribe(self, app, name, cls):
        url = f"http://127.0.0.1:{self._server.server_port}/{name}"
        secret = app.engine.webhooks.subscribe(url, cls).secret
        self._secrets[name] = b64decode(secret.removeprefix("whsec_"))

    def _answer(self, subscriber, headers, body):
        signed = f"{headers['webhook-id']}.{headers['webhook-timestamp']}.".encode() + body
        signature = b64encode(hmac.digest(self._secrets[subscriber], signed, "sha256")).decode()
        if f"v1,{signature}" not in headers["webhook-signature"].split():
            self._journal.note("problem", text=f"a webhook for {subscriber} had a wrong signature")
        if self.refuses_some and self._random.random() < 0.1:
            return 503
        self._journal.note("webhook received", subscriber=subscriber, data=json.loads(body)["data"])
        return 204
