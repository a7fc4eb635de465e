"""The FastAPI example's own tests, on both stores."""

from docs.example.test_expenses import *  # noqa: F403
