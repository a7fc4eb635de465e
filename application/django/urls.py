"""The console, for `path("console/", include("erstwhile.django.urls"))`."""

from contextlib import suppress
from datetime import tzinfo
from functools import lru_cache
from urllib.parse import urlencode

from django.db import transaction
from django.http import HttpRequest, HttpResponse, HttpResponseRedirect
from django.urls import NoReverseMatch, path, reverse
from django.utils import timezone
from django.views.decorators.http import require_safe

from erstwhile.console.grants import ALL_TENANTS, REFUSAL, Access, scope_of
from erstwhile.console.site import HEADERS, PATHS, Site
from erstwhile.django import config, singleton
from erstwhile.engine import Engine

PERMISSION = "erstwhile.view_console"


def for_staff(request: HttpRequest) -> Access:
    """Permitted staff see the request's tenant. Only a superuser sees all, if there are tenants."""
    user = getattr(request, "user", None)
    if user is None or not (user.is_active and user.is_staff and user.has_perm(PERMISSION)):
        return False
    tenant_of = config.callback("TENANT")
    if tenant_of is None:
        return ALL_TENANTS
    tenant: Access = tenant_of(request)
    return tenant or (ALL_TENANTS if user.is_superuser else True)


@lru_cache(maxsize=8)
def _site(engine: Engine, zone: tzinfo) -> Site:
    return Site(engine, zone, has_tenants=config.value("TENANT") is not None)


@transaction.non_atomic_requests(config.alias())
@require_safe
def page(request: HttpRequest, name: str) -> HttpResponse:
    """One of the console's pages or files."""
    scope = scope_of((config.callback("CONSOLE") or for_staff)(request))
    if scope is None:
        return _refusal(request)
    site = _site(singleton.get(), timezone.get_current_timezone())
    reply = site.respond(name, request.GET.dict(), scope)
    content_type = f"{reply.media_type}; charset=utf-8"
    return HttpResponse(reply.content, content_type, reply.status, headers=HEADERS)


def _refusal(request: HttpRequest) -> HttpResponse:
    user = getattr(request, "user", None)
    if user is not None and not user.is_authenticated:
        with suppress(NoReverseMatch):
            login = reverse("admin:login")
            return HttpResponseRedirect(f"{login}?{urlencode({'next': request.get_full_path()})}")
    advice = (
        "" if config.value("CONSOLE") else f" It is for staff with the permission {PERMISSION}."
    )
    return HttpResponse(REFUSAL + advice, "text/plain", 403, headers=HEADERS)


app_name = "erstwhile"
urlpatterns = [path(name, page, {"name": name}, name=name or "console") for name in PATHS]
