"""A list page, a dashboard, and two forms."""

from datetime import UTC, datetime, time
from uuid import uuid4

from django import forms
from django.contrib.auth.decorators import login_required
from django.core.paginator import Paginator
from django.http import HttpRequest, HttpResponse
from django.shortcuts import redirect, render
from django.views.decorators.http import require_POST

from erstwhile import F
from erstwhile.django import Records, engine
from shop.domain import Order, Placed, Shipped
from shop.models import Shipment


class OrderForm(forms.Form):
    customer = forms.CharField(max_length=100)
    total = forms.DecimalField(min_value=0, decimal_places=2, max_digits=9)


class DayForm(forms.Form):
    day = forms.DateField(required=False)


@login_required
def orders(request: HttpRequest) -> HttpResponse:
    """The largest orders first, and a form for another."""
    form = OrderForm(request.POST or None)
    if form.is_valid():
        engine.fire(Order, uuid4(), Placed(**form.cleaned_data))
        return redirect("orders")
    customer = request.GET.get("customer")
    where = F("customer") == customer if customer else None
    pages = Paginator(Records(Order, where=where, order_by="-total"), 20)
    page = pages.get_page(request.GET.get("page"))
    return render(request, "orders.html", {"page": page, "form": form})


@login_required
@require_POST
def ship(request: HttpRequest, id: str) -> HttpResponse:
    """If the order cannot be shipped, the shipment is rolled back too."""
    Shipment.objects.create(order=id, carrier="post")
    engine.fire(Order, id, Shipped())
    return redirect("orders")


@login_required
def dashboard(request: HttpRequest) -> HttpResponse:
    """The shop now, or at the end of any day."""
    form = DayForm(request.GET)
    day = form.cleaned_data["day"] if form.is_valid() else None
    at = datetime.combine(day, time.max, UTC) if day else None
    revenue = {"revenue": F("total").sum()}
    customers = engine.summarize(Order, revenue, by="customer", order_by="-revenue", at=at)
    states = engine.counts(Order, at=at)
    return render(request, "dashboard.html", {"form": form, "states": states, "rows": customers})
