"""A read-only console for the browser. It needs the extra `console`."""

from erstwhile.console.access import ALL_TENANTS
from erstwhile.console.app import console

__all__ = ["ALL_TENANTS", "console"]
