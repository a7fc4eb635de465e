from django.contrib.auth.models import Group

from erstwhile import Aggregate, Event, Lifecycle, TimeInState, Transition
from erstwhile.django import engine
from tests.support import models


class Opened(Event): ...


def make_group(wallet, record):
    Group.objects.create(name=f"{engine.get(Wallet, wallet.id).id} of {wallet.tenant}")


class Wallet(Aggregate, name="pocket", aliases=["purse"], scoped=True):
    lifecycle = Lifecycle(Transition(Opened, to="open", deferred=[make_group]))


times = TimeInState(models.Invoice)
times.inline = True
TYPES = [models.Counter, models.User, models.Invoice, Wallet, times]
