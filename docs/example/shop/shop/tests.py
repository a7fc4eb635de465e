"""Run them with `python manage.py test`."""

from datetime import UTC, datetime
from decimal import Decimal

from django.contrib.auth.models import Permission, User
from django.test import TestCase

from erstwhile import F
from erstwhile.django import engine
from shop.domain import Order, Placed
from shop.models import Shipment


class ShopTests(TestCase):
    user: User

    @classmethod
    def setUpTestData(cls) -> None:
        cls.user = User.objects.create_user("ada", is_staff=True)
        cls.user.user_permissions.add(Permission.objects.get(codename="view_console"))
        for day in range(1, 26):
            placed = Placed(customer="acme" if day % 2 else "globex", total=Decimal(day))
            engine.fire(Order, day, placed, at=datetime(2025, 1, day, tzinfo=UTC))

    def setUp(self) -> None:
        self.client.force_login(self.user)

    def test_the_list_has_the_largest_orders_first(self) -> None:
        page = self.client.get("/", {"page": 2}).context["page"]
        self.assertEqual([order.id for order in page], ["5", "4", "3", "2", "1"])

    def test_an_order_is_placed_by_the_user_who_is_logged_in(self) -> None:
        self.client.post("/", {"customer": "initech", "total": "9.50"})
        [order] = engine.find(Order, where=F("customer") == "initech")
        self.assertEqual(engine.history(Order, order.id)[0].actor, str(self.user.pk))

    def test_an_order_that_is_shipped_twice_has_one_shipment(self) -> None:
        statuses = [self.client.post("/orders/1/ship").status_code for _ in range(2)]
        self.assertEqual((statuses, Shipment.objects.count()), ([302, 422], 1))

    def test_the_dashboard_shows_any_day(self) -> None:
        shown = self.client.get("/dashboard", {"day": "2025-01-03"}).context
        self.assertEqual(shown["states"], {"placed": 3})
        self.assertEqual(shown["rows"][0], {"customer": "acme", "count": 2, "revenue": 4})

    def test_staff_can_use_the_console(self) -> None:
        self.assertContains(self.client.get("/console/type", {"type": "order"}), "globex")
