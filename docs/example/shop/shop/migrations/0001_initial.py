"""Creates the shipments. The store needs no migration of yours."""

from django.db import migrations, models


class Migration(migrations.Migration):
    initial = True
    operations = (
        migrations.CreateModel(
            "Shipment",
            [
                ("id", models.BigAutoField(auto_created=True, primary_key=True, verbose_name="ID")),
                ("order", models.CharField(max_length=100)),
                ("carrier", models.CharField(max_length=100)),
            ],
        ),
    )
