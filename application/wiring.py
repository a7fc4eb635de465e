"""Makes an engine's parts, and gives each the others that it uses."""

import logging
from collections.abc import Sequence
from functools import partial

from erstwhile.cards.cards import Cards
from erstwhile.core import Core
from erstwhile.domain.model.retries import Retries
from erstwhile.infrastructure.store.base import Store
from erstwhile.infrastructure.store.blobs import BlobStore
from erstwhile.infrastructure.store.recorder import Recorder
from erstwhile.memberships.memberships import Memberships, reset_team
from erstwhile.operations.backups import Backups
from erstwhile.operations.checking import Checker
from erstwhile.operations.erasing.applying import Applier
from erstwhile.operations.erasing.attachments import Attachments
from erstwhile.operations.erasing.edits import ErrorsKept
from erstwhile.operations.erasing.eraser import Eraser
from erstwhile.operations.erasing.running import Runner
from erstwhile.operations.importing.imports import Imports
from erstwhile.operations.rebuilding import Rebuilder
from erstwhile.operations.sealing import Sealer
from erstwhile.operations.skipping import Skipper
from erstwhile.operations.status import Reporter
from erstwhile.projections.queries.value_index import ValueIndex
from erstwhile.projections.read_models import running
from erstwhile.projections.rebuild.cleanup import Cleanup
from erstwhile.projections.state.generations import StateGenerations
from erstwhile.projections.state.lookups import Lookups
from erstwhile.reading.browser import Browser
from erstwhile.reading.finder import Finder
from erstwhile.reading.flows import Flows
from erstwhile.reading.history import Causes, HistoryReader
from erstwhile.reading.reader import Reader
from erstwhile.runs.runs import Runs
from erstwhile.runtime.call_context import CallContext
from erstwhile.runtime.registry import Registry
from erstwhile.values.definitions import Definitions
from erstwhile.values.fields import Fields
from erstwhile.values.stored_values import StoredValues
from erstwhile.values.values import Values
from erstwhile.webhooks.sending import FanOut
from erstwhile.webhooks.webhooks import Webhooks
from erstwhile.worker.dead_letters import Outbox
from erstwhile.worker.deliveries import Deliveries
from erstwhile.worker.timers import Timers
from erstwhile.worker.worker import Worker
from erstwhile.writing import listeners
from erstwhile.writing.adopter import Adopter
from erstwhile.writing.committing import Committer
from erstwhile.writing.explainer import Explainer
from erstwhile.writing.listeners import Listeners
from erstwhile.writing.running import RunningTransaction
from erstwhile.writing.transactions import Transactions
from erstwhile.writing.writer import Writer

logger = logging.getLogger("erstwhile")


class Internals:
    """The parts of one engine, for `Engine` and the adapters. They are no public API.

    Nothing touches the database before `open`.
    """

    def __init__(
        self,
        store: Store,
        types: Registry,
        call_context: CallContext,
        *,
        retries: Retries,
        webhook_retries: Retries,
        webhook_networks: Sequence[str],
        blobs: BlobStore,
        catch_up_timeout: float,
    ) -> None:
        self.store, self.types, self.call_context = store, types, call_context

        # This code's derived rows.
        clock = call_context.now
        self.states = states = StateGenerations(store, types.by_name, clock, catch_up_timeout)
        self.projections = projections = running.by_name(
            store, types.projections, types.__getitem__, clock, catch_up_timeout
        )
        lookups = Lookups(store, states)
        builders = [states.builder(codec) for codec in types.by_name.values()]
        cleanup = Cleanup(store, clock, builders + [each.builder for each in projections.values()])

        # Reading and writing. Filters need custom fields, which are built on these further down.
        self.reader = reader = Reader(store, types, call_context, states)
        self.history = history = HistoryReader(store, types, call_context, reader, states)
        self.causes = causes = Causes(store, types, call_context)
        self.finder = finder = Finder(
            store,
            types,
            call_context,
            states,
            lookups,
            custom_fields=lambda *query: self.definitions.for_query(*query),
        )
        inline = [each for each in projections.values() if each.projection.inline]
        self.listeners = Listeners(call_context)
        committer = Committer(store, call_context, states, inline, self.listeners)
        self.transactions = transactions = Transactions(store, call_context, lookups, committer)
        self.writer = writer = Writer(types, call_context, transactions, reader)
        self.explainer = Explainer(types, call_context, transactions, reader)
        call_context.handle = RunningTransaction(call_context, reader, finder, writer)

        # The worker.
        self.deliveries = deliveries = Deliveries(store, types, call_context, retries)
        timers = Timers(store, types, call_context, states, lookups, transactions, writer)
        self.worker = worker = Worker(store, call_context, deliveries, timers)
        deliveries.retries_by_kind["webhook"] = webhook_retries
        deliveries.add("timer", timers.deliver)
        deliveries.checks["timer"] = timers.is_stored
        deliveries.add(listeners.HANDLER, self.listeners.deliver, self.listeners.names)
        deliveries.add(listeners.HANDLER_OF_FORMAT_2, self.listeners.deliver)
        worker.add("state", states.step)
        worker.add("timers", timers.step)
        for name, projection in projections.items():
            worker.add(f"projection {name}", projection.step)
        worker.add("unused generations", cleanup.step, pause=60)

        # The built-in types.
        self.core = core = Core(
            types,
            call_context,
            store,
            states,
            lookups,
            reader,
            history,
            finder,
            transactions,
            self.listeners,
            writer,
            worker,
            deliveries,
        )
        stored_values = StoredValues(core, ValueIndex(store, states, types.by_name), blobs)
        self.definitions: Definitions = stored_values.definitions
        self.fields = Fields(core, stored_values)
        self.values = Values(core, stored_values)
        self.memberships = Memberships(core)
        self.cards = Cards(core, resets=[partial(reset_team, core), stored_values.reset])
        self.runs = Runs(core, store)
        self.outbox = Outbox(store, types, call_context)
        self.webhooks = Webhooks(core, store, webhook_networks)
        worker.add("webhooks", FanOut(store, types, lookups).step)

        # Operations, and what each adapter needs beyond the public calls.
        self.rebuilder = Rebuilder(store, states, cleanup, call_context, projections, self.runs)
        self.backups = Backups(store, types, call_context, states, projections, blobs)
        self.reporter = Reporter(store, types, states, projections, timers, worker.failures)
        self.skipper = Skipper(core, projections)
        self.checker = Checker(store, core, states, projections, deliveries, self.definitions)
        self.flows = Flows(store, types, call_context, reader, finder)
        self.adopter = adopter = Adopter(
            store, types, call_context, transactions, reader, history, writer
        )
        self.imports = Imports(store, core, transactions, writer, adopter, stored_values)
        self.browser = Browser(
            store,
            types,
            call_context,
            reader,
            finder,
            causes,
            projections,
            self.definitions.for_query,
        )
        self.recorder = Recorder(store)
        self._wire_erasure(core, lookups, blobs)

    def _wire_erasure(self, core: Core, lookups: Lookups, blobs: BlobStore) -> None:
        store, types, states, now = self.store, self.types, self.states, self.call_context.now
        attachments = Attachments(store, core, lookups, blobs)
        runner = Runner(
            store,
            types,
            now,
            Applier(store, types, states, self.projections, self.worker.failures),
            attachments,
            partial(ErrorsKept, store, types, lookups),
        )
        self.eraser = Eraser(
            store,
            core,
            self.reader,
            states,
            lookups,
            self.definitions,
            self.transactions,
            self.projections,
            attachments,
            runner,
        )
        self.sealer = Sealer(store, self.reader, self.call_context)
        self.worker.add("erasures", self.eraser.step, pause=60)
        self.worker.add("seals", self.sealer.step, pause=10)

    def open(self, *, create: bool) -> None:
        """Open the store, and only with `create`, create or migrate it."""
        store, types = self.store, self.types
        store.open(create=create)
        if store.migrated_from:
            logger.warning("%s has been migrated from format %s", store.label, store.migrated_from)
        types.recall(store)
        own = [codec for codec in types.by_name.values() if codec.cls in types.declared]
        self.states.create_views(own)
        for projection in self.projections.values():
            projection.opened()

    def close(self) -> None:
        """Stop any worker threads, and close the store's connections."""
        self.worker.stop_threads()
        for projection in self.projections.values():
            projection.builder.publisher.close()
        self.states.close()
        self.store.close()
