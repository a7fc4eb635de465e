"""The console's permission. Django hangs each permission on a model, and this one has no table."""

from django.db import models


class _NoRows(models.Manager["Console"]):
    """So that `dumpdata`, which reads every model, asks for no table."""

    def get_queryset(self) -> models.QuerySet["Console"]:
        return super().get_queryset().none()


class Console(models.Model):
    """`migrate` makes its one permission, `erstwhile.view_console`."""

    id = models.AutoField(primary_key=True)
    objects = _NoRows()

    class Meta:
        managed = False
        default_permissions = ("view",)
        base_manager_name = "objects"
