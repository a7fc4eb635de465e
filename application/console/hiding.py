"""The secrets in built-in records, which no visitor is shown."""

import re
from typing import Any

from erstwhile.domain.memberships.invitation import Invitation
from erstwhile.domain.redaction import HIDDEN
from erstwhile.domain.webhooks import Webhook

SECRET_FIELDS = {Webhook.__stored_name__: "url", Invitation.__stored_name__: "token_hash"}
_URL = re.compile(r"(?P<scheme>\w{1,20}://)(?:[^\s/?#]*@)?(?P<place>[^\s?#]*)(?P<rest>[?#]\S*)?")


def without_secrets(type: str, data: dict[str, Any]) -> dict[str, Any]:
    """The fields of one of a type's records or events."""
    shown = {name: value for name, value in data.items() if name != "token_hash"}
    if type == Webhook.__stored_name__ and "url" in shown:
        shown["url"] = with_bare_urls(shown["url"])
    return shown


def with_bare_urls(text: str | None) -> str | None:
    """Text in which no URL has its credentials or its query."""
    return text and _URL.sub(
        lambda url: url["scheme"] + url["place"] + (f"?{HIDDEN}" if url["rest"] else ""), text
    )
