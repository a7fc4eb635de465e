"""Run by Django's own runner, and by pytest-django."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from io import StringIO
from unittest import skipIf, skipUnless

from django.contrib.auth import models as auth
from django.contrib.auth.models import Group
from django.core import checks
from django.core.management import CommandError, call_command
from django.core.paginator import Paginator
from django.db import connection, connections, transaction
from django.test import SimpleTestCase, TestCase, TransactionTestCase

from erstwhile import AccessDenied, Conflict, F, ScopeRequired
from erstwhile.django import Records, engine
from tests.hosts.django.apps import heard
from tests.hosts.django.domain import Opened, Wallet, times
from tests.support.models import Added, Addressed, Counter, Drafted, Invoice, User

ON_POSTGRES = connection.vendor == "postgresql"
IN_MEMORY = not ON_POSTGRES and not connection.settings_dict["TEST"]["NAME"]


def write(id):
    Group.objects.create(name=id)
    engine.fire(Counter, id, Added())


def stored():
    """The ids that have both a row and an event. None may have only one."""
    rows = sorted(Group.objects.values_list("name", flat=True))
    assert [counter.id for counter in engine.find(Counter)] == rows
    return rows


def elsewhere(function, *arguments):
    def run():
        try:
            return function(*arguments)
        finally:
            connections.close_all()

    with ThreadPoolExecutor(1) as thread:
        return thread.submit(run).result()


def command(*arguments):
    call_command("erstwhile", *arguments, "--json", stdout=(out := StringIO()))
    return json.loads(out.getvalue())


class InEitherKindOfTest:
    def setUp(self):
        heard.clear()

    def use_everything(self, field_type, value):
        assert (engine.position(), engine.projection(times).find()) == (0, [])
        engine.fire(User, field_type, Addressed(email="a@b"))
        engine.fire(Invoice, "i", Drafted())
        engine.fields.define(Invoice, "note", field_type)
        engine.values.set(Invoice, "i", {"note": value})
        engine.cards.create("A")
        with engine.scope("acme"):
            engine.fire(Wallet, 1, Opened())
        assert engine.count(Invoice, where=F("note") == value) == 1
        assert len(engine.projection(times).find()) == 1
        assert (engine.work(concurrency=1 if IN_MEMORY else 2), Group.objects.get().name) == (
            [],
            "1 of acme",
        )
        assert engine.verify() == []

    def test_a_test_starts_with_an_empty_store(self):
        self.use_everything("text", "one")

    def test_another_test_starts_with_an_empty_store_too(self):
        self.use_everything("integer", 1)

    def test_a_nested_block_that_fails_takes_its_events_along(self):
        with transaction.atomic():
            write("a")
            with suppress(KeyError), transaction.atomic():
                write("b")
                engine.fire(Counter, "a", Added())
                assert stored() == ["a", "b"]
                raise KeyError
            write("c")
            assert engine.get(Counter, "a").version == 1
        assert (stored(), engine.verify()) == (["a", "c"], [])

    def test_a_transaction_of_the_engine_is_an_atomic_block_that_honours_inner_ones(self):
        with suppress(KeyError), engine.transaction():
            write("failed")
            raise KeyError
        with engine.transaction():
            write("marked")
            transaction.set_rollback(True)
        with engine.transaction():
            write("a")
            with suppress(KeyError), transaction.atomic():
                write("inner")
                raise KeyError
            write("b")
        assert stored() == ["a", "b"]

    def test_a_refusal_leaves_the_transaction_usable(self):
        with transaction.atomic():
            write("a")
            with self.assertRaises(Conflict):
                engine.fire(Counter, "a", Added(), expected_version=0)
            write("b")
        assert stored() == ["a", "b"]

    def test_a_request_has_its_user_and_tenant_and_our_errors_have_statuses(self):
        user = auth.User.objects.create_user("ada")
        self.client.force_login(user)
        acme = {"x-tenant": "acme"}
        assert self.client.get("/open/1", headers=acme).content == b"acme"
        again = self.client.get("/open/1", headers=acme | {"accept": "application/json"})
        assert (again.status_code, again.json()["error"]) == (422, "InvalidTransition")
        assert self.client.get("/async/2", headers=acme).content == b"acme"
        assert self.client.get("/get/1", headers={"x-tenant": "globex"}).status_code == 404
        assert b"".join(self.client.get("/stream", headers=acme)) == b"12"
        with self.assertRaises(ScopeRequired), self.assertLogs("django.request"):
            self.client.get("/open/3")
        with engine.scope("acme"):
            assert {engine.history(Wallet, id)[0].actor for id in (1, 2)} == {str(user.pk)}
        assert Group.objects.count() == 1

    async def test_a_request_under_asgi_has_its_tenant(self):
        for path in ("/open/1", "/async/2"):
            response = await self.async_client.get(path, headers={"x-tenant": "acme"})
            assert response.content == b"acme"

    def test_the_console_shows_staff_their_own_tenant(self):
        with engine.scope("acme"):
            engine.fire(Wallet, "secret", Opened())

        def seen(tenant=None):
            headers = {"x-tenant": tenant} if tenant else {}
            response = self.client.get("/console/log", headers=headers)
            return response.status_code, b"secret" in response.content

        assert seen("acme") == (403, False)
        self.client.force_login(ada := auth.User.objects.create_user("ada", is_staff=True))
        assert seen("acme") == (403, False)
        self.assertContains(self.client.get("/console/"), "erstwhile.view_console", status_code=403)
        ada.user_permissions.add(auth.Permission.objects.get(codename="view_console"))
        assert [seen("acme"), seen("globex"), seen()] == [(200, True), (200, False), (200, False)]
        auth.User.objects.update(is_superuser=True)
        assert seen() == (200, True)
        assert self.client.post("/console/").status_code == 405

    def test_staff_without_a_tenant_see_nobody_on_a_shared_type(self):
        with engine.scope("globex"):
            engine.fire(Counter, "shared", Added(), actor="hank")
        engine.fire(Counter, "shared", Added(), actor="hank")
        self.client.force_login(ada := auth.User.objects.create_user("ada", is_staff=True))
        ada.user_permissions.add(auth.Permission.objects.get(codename="view_console"))
        for page in ("log", "record?type=counter&id=shared"):
            self.assertContains(response := self.client.get(f"/console/{page}"), "not shown")
            self.assertNotContains(response, "hank")

    def test_the_permissions_model_needs_no_table_and_no_migration(self):
        for options in ({}, {"use_base_manager": True}):
            call_command("dumpdata", "erstwhile", stdout=(out := StringIO()), **options)
            assert json.loads(out.getvalue()) == []
        call_command("makemigrations", check=True, dry_run=True, stdout=StringIO())

    def test_records_keep_the_scope_that_they_were_made_in(self):
        at_import = Records(Wallet)
        for tenant in ("acme", "globex"):
            with engine.scope(tenant):
                engine.fire(Wallet, tenant, Opened())
                kept = Records(Wallet)
                assert [wallet.id for wallet in at_import] == [tenant]
        assert ([wallet.id for wallet in kept], len(kept), kept[0].id) == (["globex"], 1, "globex")
        for read in (list, len, bool):
            with engine.scope("acme"), self.assertRaises(AccessDenied):
                read(kept)

    def test_a_query_can_be_paged(self):
        for n in range(5):
            engine.fire(Counter, n, Added(n=n))
        pages = Paginator(Records(Counter, where=F("total") > 0, order_by="-total"), 3)
        assert [[each.total for each in page] for page in pages] == [[4, 3, 2], [1]]

    def test_commands_run_on_the_projects_engine(self):
        write("a")
        assert command("counts", "counter") == {"open": 1}
        with self.assertRaises(CommandError):
            call_command("erstwhile", "show", "counter", "b", stderr=StringIO())


class WithRollback(InEitherKindOfTest, TestCase):
    def test_listeners_are_among_the_calls_on_commit(self):
        with self.captureOnCommitCallbacks(execute=True):
            write("a")
        assert heard == [("a", 1)]


class WithCommits(InEitherKindOfTest, TransactionTestCase):
    def test_what_follows_a_commit_runs_once_django_has_committed(self):
        with transaction.atomic():
            write("a")
            with suppress(KeyError), transaction.atomic():
                write("b")
                raise KeyError
            by_hand = transaction.savepoint()
            write("c")
            transaction.savepoint_rollback(by_hand)
            engine.cards.create("A")
            transaction.on_commit(lambda: heard.append(stored()))
            assert heard == []
        assert engine.work() == []
        assert heard == [("a", 1), "A", ["a"]]

    def test_transactions_that_are_committed_by_hand_are_followed(self):
        transaction.set_autocommit(False)
        try:
            for id, end in (("a", transaction.rollback), ("b", transaction.commit)):
                write(id)
                end()
        finally:
            transaction.set_autocommit(True)
        assert stored() == ["b"]

    @skipIf(IN_MEMORY, "Django's own threads cannot write to it at once")
    def test_concurrent_requests_on_one_record_all_count(self):
        def request(n):
            with transaction.atomic():
                engine.fire(Counter, "a", Added())
                Group.objects.create(name=n)

        def with_retries(n):
            while True:
                with suppress(Conflict):  # Only on a machine so slow that a turn is given up.
                    return elsewhere(request, n)

        with ThreadPoolExecutor(5) as threads:
            list(threads.map(with_retries, range(30)))
        assert engine.get(Counter, "a").total == Group.objects.count() == 30

    @skipIf(IN_MEMORY, "no other process can reach it")
    def test_a_rebuild_sets_django_up_in_its_processes(self):
        engine.fire(Invoice, "i", Drafted())
        assert command("rebuild", times.name, "--workers", "2") == {"rebuilt": [times.name]}
        assert engine.verify() == []

    @skipUnless(ON_POSTGRES, "SQLite has one lock")
    def test_a_request_holds_up_no_other_writer(self):
        with transaction.atomic():
            write("a")
            engine.fire(Invoice, "i", Drafted())
            assert (stored(), len(engine.projection(times).find())) == (["a"], 1)
            elsewhere(transaction.atomic()(write), "b")
            elsewhere(engine.fire, Invoice, "j", Drafted())
        assert (stored(), engine.verify()) == (["a", "b"], [])

    @skipUnless(ON_POSTGRES, "SQLite has one lock")
    def test_a_job_reports_progress_from_inside_its_transaction(self):
        run = engine.runs.queue("sync")
        with engine.runs.working(run.id) as work, transaction.atomic():
            write("a")
            work.progress(processed=1)
            assert elsewhere(engine.runs.get, run.id).counts == {"processed": 1}

    @skipUnless(ON_POSTGRES, "SQLite has one lock")
    def test_a_race_that_is_lost_at_the_commit_is_a_conflict(self):
        with self.assertRaises(Conflict), transaction.atomic():
            write("a")
            transaction.on_commit(lambda: heard.append("lost"))
            elsewhere(engine.fire, Counter, "a", Added(n=10))
        with transaction.atomic():
            Group.objects.create(name="a")
        assert (stored(), engine.get(Counter, "a").total, heard) == (["a"], 10, [("a", 1)])


class WithoutADatabase(SimpleTestCase):
    def test_the_engine_is_refused_like_any_query(self):
        with self.assertRaisesRegex((AssertionError, RuntimeError), "not allowed"):
            engine.fire(Counter, "a", Added())

    @skipIf(ON_POSTGRES, "it is about SQLite")
    def test_a_check_names_the_transaction_mode(self):
        [warning] = checks.run_checks(tags=["erstwhile"])
        assert 'transaction_mode="IMMEDIATE"' in warning.msg
