"""Erstwhile as a Django app. It needs the extra `django`."""

from erstwhile.django.middleware import Middleware
from erstwhile.django.records import Records
from erstwhile.django.singleton import engine

__all__ = ["Middleware", "Records", "engine"]
