"""Lifecycles as tools for an automated agent."""

from erstwhile.tools.toolbox import Toolbox

__all__ = ["Toolbox"]
