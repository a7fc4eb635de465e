"""The shop's pages, and the console."""

from django.contrib import admin
from django.urls import include, path

from shop import views

urlpatterns = [
    path("", views.orders, name="orders"),
    path("orders/<id>/ship", views.ship, name="ship"),
    path("dashboard", views.dashboard, name="dashboard"),
    path("admin/", admin.site.urls),
    path("console/", include("erstwhile.django.urls")),  # 5
]
