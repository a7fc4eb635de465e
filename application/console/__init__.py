"""A read-only console for the browser. It needs the extra `console`."""

from typing import TYPE_CHECKING, Any

from erstwhile.console.grants import ALL_TENANTS

if TYPE_CHECKING:
    from erstwhile.console.app import console

__all__ = ["ALL_TENANTS", "console"]


def __getattr__(name: str) -> Any:
    """Only when it is asked for, since Django serves the same pages without Starlette."""
    if name != "console":
        raise AttributeError(name)
    from erstwhile.console.app import console

    return console
