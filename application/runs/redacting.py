"""Takes the secrets out of what a caller supplies, before it reaches the log."""

from collections.abc import Mapping
from typing import Any

import orjson

from erstwhile.domain.errors import described
from erstwhile.domain.model.exact import plain_json
from erstwhile.domain.model.text import checked
from erstwhile.domain.redaction import redacted_data
from erstwhile.domain.runs.run import Failure

Data = Mapping[str, Any] | None
Problem = BaseException | str


def safe_data(what: str, data: Data) -> dict[str, Any]:
    """JSON data without its secrets."""
    safe: dict[str, Any] = redacted_data(orjson.loads(plain_json(what, data or {})))
    return safe


def safe_failure(problem: Problem, code: str | None = None) -> Failure:
    """An exception or a message, without its secrets."""
    default = "error" if isinstance(problem, str) else type(problem).__name__
    return Failure(code=checked("a code", code or default, 255), message=described(problem))
