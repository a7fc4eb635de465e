from tests.hosts.django.settings import DATABASES

__all__ = ["DATABASES"]

SECRET_KEY = "test"
USE_TZ = True
DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
INSTALLED_APPS = [
    "django.contrib.contenttypes",
    "django.contrib.auth",
    "simple_history",
    "erstwhile.django",
    "tests.adopting.legacy",
]
MIGRATION_MODULES = {"auth": None, "contenttypes": None}
ERSTWHILE = {"TYPES": "tests.support.models:TYPES"}
