"""Erstwhile in a FastAPI or Starlette application."""

from erstwhile.fastapi.installing import install

__all__ = ["install"]
