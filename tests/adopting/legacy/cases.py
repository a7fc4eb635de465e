from io import StringIO

from django.contrib.auth.models import User
from django.core.management import CommandError, call_command
from django.test import TransactionTestCase

from erstwhile.django import engine
from tests.adopting.legacy.models import Bill, Tally
from tests.support.models import Counter, Invoice, day


def adopt(*arguments):
    call_command("erstwhile_adopt", *arguments, stdout=(out := StringIO()), stderr=StringIO())
    return out.getvalue()


class Adopting(TransactionTestCase):
    def test_past_reads_equal_as_of(self):
        ada = User.objects.create(username="ada")
        bills = [Bill() for _ in range(3)]
        for step in range(12):
            bill = bills[step % 3]
            bill.total += step
            bill.client = ada if step > 4 else None
            bill.status = "sent" if step > 7 else "draft"
            bill._history_date, bill._history_user = day(step // 2), ada
            bill.save()
        gone = bills[2].pk
        bills[2]._history_date = day(8)
        bills[2].delete()
        Bill.objects.filter(pk=bills[0].pk).update(total=99)  # The history does not see this.

        command = ["legacy.Bill", "invoice", "--state", "status", "--field", "customer=client"]
        with self.assertRaisesMessage(CommandError, "--deleted STATE"):
            adopt(*command)
        assert adopt(*command, "--deleted", "void") == "14 versions adopted\n"
        assert adopt(*command, "--deleted", "void") == "0 versions adopted\n"

        for time in map(day, range(-1, 10)):
            theirs = {
                (str(each.pk), each.status, each.total, str(each.client_id or ""))
                for each in Bill.history.as_of(time)
            }
            ours = engine.find(Invoice, state=["draft", "sent"], at=time)
            assert {(each.id, each.state, each.total, each.customer) for each in ours} == theirs
        assert engine.get(Invoice, bills[0].pk).total == 99
        assert engine.get(Invoice, gone).state == "void"
        assert engine.history(Invoice, gone)[0].actor == str(ada.pk)

    def test_a_model_with_no_history_is_adopted_as_it_stands(self):
        tally = Tally.objects.create(total=5, made=day(2))
        for expected in ("1 version adopted\n", "0 versions adopted\n"):
            assert (
                adopt("legacy.Tally", "counter", "--all-in", "open", "--time", "made") == expected
            )
        assert engine.get(Counter, tally.pk, at=day(2)).total == 5
