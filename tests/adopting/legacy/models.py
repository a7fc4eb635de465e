from django.conf import settings
from django.db import models
from simple_history.models import HistoricalRecords


class Bill(models.Model):
    status = models.CharField(max_length=10, default="draft")
    client = models.ForeignKey(settings.AUTH_USER_MODEL, models.PROTECT, null=True)
    total = models.DecimalField(max_digits=9, decimal_places=2, default=0)
    history = HistoricalRecords()


class Tally(models.Model):
    total = models.IntegerField()
    made = models.DateTimeField()
