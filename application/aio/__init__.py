"""The engine for asyncio: the same calls, run on threads."""
