"""Checks a hook when it is registered, since its own errors are only logged."""

from erstwhile.domain.errors import InvalidInput


def require_hook(hook: object) -> None:
    """Refuse what cannot be called."""
    if not callable(hook):
        raise InvalidInput(f"a hook must be a function, not {type(hook).__name__}")
