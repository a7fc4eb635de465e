from asgiref.sync import sync_to_async
from django.contrib.auth.models import Group
from django.db import transaction
from django.http import HttpResponse, StreamingHttpResponse
from django.urls import include, path

from erstwhile.django import engine
from tests.hosts.django.domain import Opened, Wallet


def tenant_of(request):
    return request.headers.get("x-tenant")


def open_wallet(request, id):
    Group.objects.create(name=f"row {Group.objects.count()}")
    return HttpResponse(engine.fire(Wallet, id, Opened()).tenant)


@transaction.non_atomic_requests
async def open_async(request, id):
    return HttpResponse((await sync_to_async(engine.fire)(Wallet, id, Opened())).tenant)


def stream(request):
    def ids():
        yield from (wallet.id for wallet in engine.iterate(Wallet))

    return StreamingHttpResponse(ids())


urlpatterns = [
    path("open/<int:id>", open_wallet),
    path("async/<int:id>", open_async),
    path("get/<id>", lambda request, id: HttpResponse(engine.get(Wallet, id).id)),
    path("stream", stream),
    path("console/", include("erstwhile.django.urls")),
]
