import os

SECRET_KEY = "tests"
ROOT_URLCONF = "tests.hosts.django.urls"
INSTALLED_APPS = [
    "django.contrib.auth",
    "django.contrib.contenttypes",
    "django.contrib.sessions",
    "erstwhile.django",
    "tests.hosts.django.apps.Project",
]
MIDDLEWARE = [
    "erstwhile.django.Middleware",
    "django.contrib.sessions.middleware.SessionMiddleware",
    "django.contrib.auth.middleware.AuthenticationMiddleware",
]
ERSTWHILE = {
    "TYPES": "tests.hosts.django.domain:TYPES",
    "TENANT": "tests.hosts.django.urls.tenant_of",
    "OPTIONS": {"lock_timeout": 60},
}
if name := os.environ.get("PGDATABASE"):
    database = {"ENGINE": "django.db.backends.postgresql", "NAME": name}
else:
    database = {"ENGINE": "django.db.backends.sqlite3", "NAME": os.environ["REAL_FILE"]}
    database["TEST"] = {"NAME": os.environ.get("TEST_FILE")}
    database["OPTIONS"] = {"timeout": 60}
DATABASES = {"default": database | {"ATOMIC_REQUESTS": True}}
