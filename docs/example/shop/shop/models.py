"""The shop's ordinary rows."""

from django.db import models


class Shipment(models.Model):
    order: "models.CharField[str, str]" = models.CharField(max_length=100)
    carrier: "models.CharField[str, str]" = models.CharField(max_length=100)
