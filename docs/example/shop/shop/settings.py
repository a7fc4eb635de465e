"""On SQLite, or on PostgreSQL if `PGDATABASE` is set. libpq reads the other `PG` variables."""

import os
from typing import Any

DEBUG = True
SECRET_KEY = "for the example only"
ROOT_URLCONF = "shop.urls"
STATIC_URL = "static/"
LOGIN_URL = "admin:login"
DEFAULT_AUTO_FIELD = "django.db.models.BigAutoField"

INSTALLED_APPS = [
    "django.contrib.admin",
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.messages",
    "django.contrib.sessions",
    "django.contrib.staticfiles",
    "erstwhile.django",  # 1
    "shop",
]
MIDDLEWARE = [
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.middleware.csrf.CsrfViewMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
    "django.contrib.messages.middleware.MessageMiddleware",
    "erstwhile.django.Middleware",  # 2
]
ERSTWHILE = {"TYPES": "shop.domain:TYPES"}  # 3

database: dict[str, Any]
if name := os.environ.get("PGDATABASE"):
    database = {"ENGINE": "django.db.backends.postgresql", "NAME": name}
else:
    database = {"ENGINE": "django.db.backends.sqlite3", "NAME": "shop.db"}
    database["OPTIONS"] = {"transaction_mode": "IMMEDIATE"}  # 4
DATABASES = {"default": database | {"ATOMIC_REQUESTS": True}}

TEMPLATES = [
    {
        "BACKEND": "django.template.backends.django.DjangoTemplates",
        "APP_DIRS": True,
        "OPTIONS": {
            "context_processors": [
                "django.template.context_processors.request",
                "django.contrib.auth.context_processors.auth",
                "django.contrib.messages.context_processors.messages",
            ]
        },
    }
]
