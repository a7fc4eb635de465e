"""What each public call raises, and when. `tests.api` puts it in the reference.

It is filled in by reading the source. A call with an empty entry has no errors of its own.
"""

ANY_CALL = {
    "InvalidInput": "an argument is malformed, or names a state or a field that does not exist.",
    "LimitExceeded": "the input is past a stated limit.",
    "DefinitionError": "your code is at fault. For example, `cls` is not one of the engine's "
    "types, or a guard tries to fire an event.",
    "ScopeRequired": "the type is scoped, and no scope is set.",
    "StoreError": "the database fails. Its kinds include `StoreBusy`, `StoreUnavailable` and "
    "`LogRewound`.",
    "UnreadableEvent": "the call needs an event that this code cannot decode or apply.",
    "RebuildRequired": "the call needs derived rows that are not ready within `catch_up_timeout`, "
    "as can happen after a deploy.",
}
ANY_WRITE = {
    "Conflict": "another writer has changed a record that the transaction read. A call that makes "
    "its own transaction first tries again by itself.",
    "ProjectionFailed": "an inline projection raises at one of the new events. Nothing is stored.",
    "OutcomeUnknown": "the connection breaks during the commit, and the store stays away. The "
    "events may have been stored.",
}

NO_RECORD = {"NotFound": "the record does not exist in this scope."}
NO_RECORD_THEN = {"NotFound": "the record does not exist in this scope, or did not at that moment."}
ERASED_PAST = {"RecordErased": "you ask for the past of a record that was wholly erased."}
ERASED = {"RecordErased": "the record was wholly erased."}
CLAIM = {"ClaimTaken": "another record holds a unique key that this one would claim."}
FIRE = {
    "UnknownEvent": "the lifecycle has no transition for the event.",
    "AccessDenied": "the actor lacks a role that the event needs, the record is in another "
    "workspace, or the creator gets a role and there is no actor.",
    "NotFound": "the record does not exist, and the event does not create it.",
    **ERASED,
    "KeyReused": "`key` was used on this record for another event, or for other data.",
    "Conflict": "the record is not at `expected_version`.",
    "TerminalState": "the record is in a terminal state.",
    "InvalidTransition": "the event cannot fire from the record's state.",
    "GuardFailed": "a guard refuses the event.",
    "InvalidInput": "`at` is earlier than the record's previous event.",
    **CLAIM,
    "EffectLoop": "effects fire events whose effects fire events, too many levels deep.",
}
ADOPT = {
    "InvalidInput": "the record already has events of its own, or `at` is earlier than its last "
    "adoption.",
    "AccessDenied": "the record is in another workspace.",
    **ERASED,
    **CLAIM,
}
NO_EVENT = {"NotFound": "this scope has no event at that position."}
IN_TRANSACTION = {
    "DefinitionError": "you call it inside the engine's own transaction, or inside a joined one "
    "that has fired events."
}
IN_WORKSPACE = {"InvalidInput": "the scope is a workspace."}
STOPPED = {
    "ProjectionFailed": "the projection has to fold an event to answer, and raises at that event."
}

TEAM = {
    "NotFound": "the team's record does not exist.",
    "AccessDenied": "the team belongs to another scope.",
}
TEAM_CHANGE = TEAM | {
    "AccessDenied": "the actor may not make this change, or the team belongs to another scope."
}
GIVE_ROLE = TEAM_CHANGE | {"NotFound": "the team's record does not exist, or is a deleted card."}
LAST_HOLDER = {"LastHolder": "the member would lose a protected role that nobody else holds."}
TOKEN = {
    "InvitationRefused": "the invitation cannot be used. The error's `reason` says why.",
    "NotFound": "the record that the invitation is for does not exist in this scope.",
}

CONVERTING = {"FieldInUse": "the field is in the middle of a change of type."}
BAD_DEFINITION = {"InvalidValue": "a setting, an option or the default is not valid."}
NO_RECORD_TO_WRITE = {"NotFound": "the record does not exist in this scope, or is a deleted card."}
MAY_NOT_WRITE = {"AccessDenied": "the actor has no role that may change these values."}
MAY_NOT_REDEFINE = {
    "AccessDenied": "it would change or hide values, and the actor may not change every record's."
}
NO_LONGER_FITS = {"InvalidValue": "today's rules refuse an old value, or its field is gone."}
NOT_COMPARABLE = {
    "InvalidInput": "the field is not a custom field, its values cannot be compared, or they mix "
    "currencies or types."
}

NO_CARD = {"NotFound": "there is no card of this name."}
NEVER_A_CARD = {"NotFound": "no card has this name, and none was deleted under it."}
CARD_CHANGE = {
    "InvalidCard": "a handler reports a fault or aborts, or a name is taken or still needed.",
    "AccessDenied": "the actor lacks a role, or the change would affect another workspace's cards.",
    "WrongStage": "a handler does something that cannot work in its stage.",
}
STALE_CARD = {"Conflict": "the card is not at `expected_version`."}

NO_RUN = {"NotFound": "this scope has no such run."}
RUN_ENDED = {"TerminalState": "the run has already ended."}
NO_LETTER = {"NotFound": "this scope has no dead letter or untaken delivery with this id."}
NO_WEBHOOK = {"NotFound": "this scope has no such webhook."}
UNSUBSCRIBED = {"TerminalState": "the webhook has been unsubscribed."}
IN_A_TENANT = {"AccessDenied": "you call it inside a tenant."}
NOT_AN_ENGINE = {
    "DefinitionError": "`engine` is not an `Engine`. For an `AsyncEngine`, give its `sync`."
}
BAD_TYPES = {"DefinitionError": "`types` holds something unusable, or two of them share a name."}

RAISES = {
    # erstwhile
    "check_proof": {
        "InvalidInput": "the proof or the checkpoint cannot be parsed, or the checkpoint lacks "
        "the signature of `key`. A proof that is merely wrong gives a list of problems."
    },
    "current": {"DefinitionError": "you call it outside a guard, an effect or a transaction."},
    "to_json_data": {},
    "Engine.__init__": BAD_TYPES,
    "Engine.close": {},
    "Engine.fire": FIRE,
    "Engine.fire_many": FIRE,
    "Engine.adopt": ADOPT,
    "Engine.adopt_many": ADOPT,
    "Engine.get": NO_RECORD_THEN | ERASED_PAST,
    "Engine.history": NO_RECORD,
    "Engine.find": {"NotFound": "`order_by` needs the record in `after`, which does not exist."},
    "Engine.iterate": {},
    "Engine.count": {},
    "Engine.counts": {},
    "Engine.summarize": {},
    "Engine.lookup": {"InvalidInput": "the lifecycle has no claim or index of this name."},
    "Engine.stuck": {},
    "Engine.diff": NO_RECORD_THEN | ERASED_PAST,
    "Engine.blame": NO_RECORD_THEN | ERASED_PAST,
    "Engine.snapshots": NO_RECORD,
    "Engine.can": {},
    "Engine.explain": {},
    "Engine.available": {},
    "Engine.position": {},
    "Engine.transaction": {
        "Conflict": "a record that the block read or wrote has changed by the time it commits. "
        "The block is not run again.",
        "ClaimTaken": "another writer has taken a unique key by the time the block commits.",
        "DefinitionError": "an inner block is given a connection that the outermost one lacks.",
    },
    "Engine.transact": {"DefinitionError": "`block` returns a coroutine or a generator."},
    "Engine.context": {},
    "Engine.scope": {},
    "Engine.unscoped": {},
    "Engine.importing": {},
    "Engine.causes": NO_EVENT,
    "Engine.consequences": NO_EVENT,
    "Engine.listen": {"DefinitionError": "`listener` is not a plain function."},
    "Engine.projection": {"InvalidInput": "the projection is not one of this engine's."},
    "Engine.subscribe": {},
    "Engine.work": {},
    "Engine.start_worker": {},
    "Engine.skip": {
        "InvalidInput": "the projection has not stopped, or has stopped at another position.",
        "AccessDenied": "you call it inside a tenant's scope.",
    },
    "Engine.rebuild": {
        "ProjectionFailed": "a projection raises at an event. The others are still rebuilt.",
        "UnreadableEvent": "this code fails on a record's events. All else is still rebuilt.",
        "RebuildRequired": "a worker process has other code than the caller.",
        "InvalidInput": "you ask for other processes, and the store is in memory.",
        "ErstwhileError": "a worker process dies, or cannot import your code.",
    },
    "Engine.export": IN_WORKSPACE | {"NotFound": "an attachment is missing or damaged."},
    "Engine.restore": {
        "InvalidInput": "the store already has events, or the file is not a whole export."
    },
    "Engine.status": {},
    "Engine.check": {},
    "Engine.erase": {
        **NO_RECORD,
        "UnreadableEvent": "this code cannot read the record, and it is not erased whole.",
        "InvalidInput": "nothing is marked as personal, a replacement is not valid, or another "
        "card is built on this one.",
        **IN_TRANSACTION,
    },
    "Engine.erase_person": {
        "InvalidInput": "you give neither a person nor an address, or the scope is a workspace.",
        **IN_TRANSACTION,
    },
    "Engine.erase_tenant": {
        "NotFound": "the store has no such tenant.",
        "AccessDenied": "you call it inside another tenant's scope.",
        **IN_WORKSPACE,
        **IN_TRANSACTION,
    },
    "Engine.erasures": IN_WORKSPACE,
    "Engine.erase_again": {
        "AccessDenied": "you call it in a tenant's scope, and the list has another's erasures.",
        **IN_WORKSPACE,
        **IN_TRANSACTION,
    },
    "Engine.compact": {"DefinitionError": "you call it inside a transaction."},
    "Engine.seal": {
        "InvalidInput": "`key` is not an Ed25519 private key, the extra `signing` is needed and "
        "missing, or an open transaction keeps the log from being sealed."
    },
    "Engine.prove": {
        **NO_RECORD,
        "InvalidInput": "the checkpoint is of another log, or is older than the record or its "
        "last erasure. It seals first, so it also refuses what `seal` does.",
    },
    "Engine.verify": {
        "InvalidInput": "the checkpoint cannot be parsed or lacks the signature of `key`, or you "
        "give a key and no checkpoint."
    },
    "Aggregate.__init_subclass__": {
        "DefinitionError": "the class is not valid. For example, it declares a field that the "
        "engine sets."
    },
    "Aggregate.apply": {},
    "AsyncEngine.__init__": BAD_TYPES,
    "Attachment.__init__": {},
    "BlobStore.put": {},
    "BlobStore.get": {},
    "Event.__init_subclass__": {
        "DefinitionError": "the class is not valid. For example, it keeps data outside its "
        "declared, public fields."
    },
    "F.__init__": {},
    "F.between": {},
    "F.is_in": {},
    "F.contains": {},
    "F.not_contains": {},
    "F.starts_with": {},
    "F.ends_with": {},
    "F.any_eq": {},
    "F.all_eq": {},
    "F.currency_eq": {},
    "F.references": {},
    "F.is_null": {},
    "F.is_not_null": {},
    "F.sum": {},
    "F.avg": {},
    "F.min": {},
    "F.max": {},
    "F.day": {},
    "F.week": {},
    "F.month": {},
    "FieldType.cast": {"ValueError": "`raw` stands for no value of this type."},
    "FieldType.check": {"ValueError": "the options refuse the value."},
    "FieldType.admit": {"ValueError": "`cast` or `check` refuses the value."},
    "FieldType.cells": {},
    "FieldType.assemble": {},
    "FieldType.operand": {"ValueError": "`cast` refuses the operand."},
    "FieldType.format": {},
    "Lifecycle.__init__": {
        "DefinitionError": "the transitions do not fit together. For example, none creates the "
        "record, one leaves a terminal state, or a state cannot be reached."
    },
    "Personal.__init__": {},
    "Projection.keys": {},
    "Projection.fold": {},
    "Retries.__init__": {},
    "Stamp.__init__": {},
    "TimeInState.__init__": {},
    "TimeInState.keys": {},
    "TimeInState.fold": {},
    "Transaction.now": {},
    "Transaction.get": NO_RECORD,
    "Transaction.lookup": {"InvalidInput": "the lifecycle has no claim or index of this name."},
    "Transaction.fire": FIRE,
    "Transition.__init__": {
        "DefinitionError": "the arguments do not fit together. For example, there is neither a "
        "`source` nor a `to`, a timed event needs data, or a guard is async."
    },
    "Upload.__init__": {},
    # erstwhile.snapshots
    "Count.__init__": {"DefinitionError": "`n` is not a whole number of at least 1."},
    "Time.__init__": {"DefinitionError": "`interval` is not a positive `timedelta`."},
    # erstwhile.testing
    "assert_replays": {"AssertionError": "a replay gives something else.", **NOT_AN_ENGINE},
    "given": {
        "UnknownEvent": "the lifecycle has no transition for one of the events.",
        "NotFound": "the first event does not create the record.",
        "InvalidTransition": "an event cannot fire from the state before it.",
        "TerminalState": "an event follows a terminal state.",
    },
    "Clock.__init__": {},
    "Clock.advance": {},
    "Outcome.then": {"AssertionError": "the event was refused, or a field has another value."},
    "Outcome.then_refused": {"AssertionError": "the event was accepted, or refused otherwise."},
    "Scenario.when": {
        "UnknownEvent": "the lifecycle has no transition for the event. Any other refusal is kept "
        "in the outcome."
    },
    # The adapters
    "Toolbox.__init__": {
        "DefinitionError": "`engine` is not an `Engine`, or a tool's name is taken or too long."
    },
    "Toolbox.describe": {},
    "Toolbox.call": {},
    "instrument": NOT_AN_ENGINE,
    "console": {
        "DefinitionError": "`authorize` is not a function, or `engine` is not an `Engine`."
    },
    "follow": NOT_AN_ENGINE | IN_A_TENANT,
    "move_in": {
        "Refused": "`fire` refuses a translated event. A note on the error names the notification.",
        "NotFound": "a translated event is for a record that does not exist.",
        "DefinitionError": "you call it inside a transaction, or `translate` returns an item of "
        "the wrong form.",
    },
    "LogMapper.__init__": NOT_AN_ENGINE | IN_A_TENANT,
    "LogMapper.to_domain_event": {},
    "Middleware.__init__": {},
    "Middleware.process_exception": {
        "django.http.Http404": "the request accepts HTML, and the error's status is 404.",
        "django.core.exceptions.PermissionDenied": "the request accepts HTML, and the error's "
        "status is 403.",
    },
    "Records.__init__": {},
    "Records.count": {},
    "install": {
        "DefinitionError": "the application has already started, or a callback is not a function "
        "of the request alone."
    },
    # Memberships
    "Memberships.policy": {
        "DefinitionError": "`may_grant` is not a mapping, or `attributes` is not a pydantic model."
    },
    "Memberships.of": {"ScopeRequired": "you give no type, and no tenant is set."},
    "Memberships.preview": TOKEN,
    "Memberships.accept": TOKEN | LAST_HOLDER,
    "Memberships.decline": TOKEN,
    "Memberships.invitations": {},
    "Memberships.targets": {},
    "Memberships.who_can": NO_RECORD_THEN
    | {"InvalidInput": "the type has no such event, or the event needs no role."},
    "Team.invite": GIVE_ROLE,
    "Team.invite_many": GIVE_ROLE,
    "Team.accept": TOKEN | TEAM | LAST_HOLDER,
    "Team.revoke": TEAM_CHANGE,
    "Team.revoke_many": TEAM_CHANGE,
    "Team.add": GIVE_ROLE,
    "Team.change": {
        **TEAM_CHANGE,
        "NotFound": "there is no such member, the team's record does not exist, or you give a "
        "role on a deleted card.",
        **LAST_HOLDER,
    },
    "Team.remove": TEAM_CHANGE | LAST_HOLDER,
    "Team.protect": TEAM_CHANGE,
    "Team.require": {
        **TEAM,
        "AccessDenied": "the actor has none of the roles, or the team belongs to another scope.",
    },
    "Team.members": TEAM,
    "Team.pending": TEAM,
    "Team.history": TEAM,
    # Custom fields
    "Fields.define": {
        **MAY_NOT_REDEFINE,
        **BAD_DEFINITION,
        "InvalidInput": "the name is taken, or you call it in a scope for a type that is shared.",
    },
    "Fields.update": {
        **MAY_NOT_REDEFINE,
        **BAD_DEFINITION,
        "InvalidInput": "the new name is taken, or you give `type`, which needs `change_type`.",
        **CONVERTING,
    },
    "Fields.set_choice": BAD_DEFINITION | CONVERTING,
    "Fields.move": CONVERTING,
    "Fields.move_section": {},
    "Fields.rename_section": {
        "InvalidInput": "the new name is taken.",
        "FieldInUse": "one of its fields is in the middle of a change of type.",
    },
    "Fields.delete_section": {
        "FieldInUse": "one of its fields is in the middle of a change of type."
    },
    "Fields.delete": {
        **MAY_NOT_REDEFINE,
        "FieldInUse": 'the field has values and its `on_delete` is "restrict", or it is in the '
        "middle of a change of type.",
    },
    "Fields.preview_type": {
        **BAD_DEFINITION,
        "InvalidInput": "the field already has this type.",
        **CONVERTING,
    },
    "Fields.change_type": {
        **MAY_NOT_REDEFINE,
        "InvalidValue": "a value does not convert, or an option or the default is not valid.",
        "InvalidInput": "the field already has this type, or you call it inside a transaction.",
        **CONVERTING,
    },
    "Fields.get": {"InvalidInput": "no field of this name holds in the scope."},
    "Fields.list": {},
    "Fields.by_section": NO_RECORD_THEN,
    "Fields.export": {},
    "Fields.load": {
        **MAY_NOT_REDEFINE,
        **BAD_DEFINITION,
        "InvalidInput": "`data` is not an export, or a field differs from the one that is there "
        'and `on_conflict` is "error".',
        "FieldInUse": "it would change the type of a field that has values, or a field is in the "
        "middle of a change of type.",
    },
    "Fields.on_change": {},
    "Field.format": {},
    "Values.set": {
        **MAY_NOT_WRITE,
        "InvalidValue": "a value is refused, or its field does not exist.",
        **NO_RECORD_TO_WRITE,
    },
    "Values.set_many": {
        **MAY_NOT_WRITE,
        "InvalidValue": "a value is refused or has no field, and `skip_invalid` is off.",
        "NotFound": "a record does not exist or is a deleted card, and `skip_invalid` is off.",
    },
    "Values.unset": {
        **MAY_NOT_WRITE,
        "InvalidValue": "a field is required, or does not exist.",
        **NO_RECORD,
    },
    "Values.initialize": {
        **MAY_NOT_WRITE,
        "InvalidValue": "a value is refused, or a required field is left without one.",
        **NO_RECORD_TO_WRITE,
    },
    "Values.backfill": {
        **MAY_NOT_WRITE,
        "InvalidInput": "the field has no default.",
        "InvalidValue": "the default is refused for a record.",
    },
    "Values.validate": NO_RECORD,
    "Values.from_row": {"InvalidValue": "a cell cannot be read, or its value is refused."},
    "Values.get": NO_RECORD_THEN,
    "Values.get_many": {"NotFound": "one of the records does not exist, or did not then."},
    "Values.content": {
        "NotFound": "the record does not exist, it never had the attachment, or the content is "
        "gone."
    },
    "Values.history": NO_RECORD,
    "Values.revert": {
        **MAY_NOT_WRITE,
        **NO_LONGER_FITS,
        "InvalidInput": "the change is of another record.",
        **NO_RECORD,
    },
    "Values.revert_transaction": {
        **MAY_NOT_WRITE,
        "Conflict": "one of the values has been changed since.",
        **NO_LONGER_FITS,
        "NotFound": "the commit changed no values, or changed some outside this scope.",
    },
    "Values.restore": {
        **MAY_NOT_WRITE,
        "InvalidValue": "today's rules refuse an old value.",
        "InvalidInput": "you give none of `at`, `position` and `known_at`.",
        "NotFound": "the record did not exist at that moment, or is a deleted card.",
    },
    "Values.distinct": NOT_COMPARABLE,
    "Values.min": NOT_COMPARABLE,
    "Values.max": NOT_COMPARABLE,
    "Values.sum": {
        "InvalidInput": "the field is not a custom field of numbers, or it mixes currencies."
    },
    "Values.on_change": {},
    "Values.on_image": {},
    # Cards
    "Cards.on": {
        "DefinitionError": "the handler is not a plain function, or the stage, an action, a field "
        "or the handler in `before` or `after` does not exist."
    },
    "Cards.roles": {},
    "Cards.create": CARD_CHANGE | {"NotFound": "a subcard that is to be deleted does not exist."},
    "Cards.update": NO_CARD | STALE_CARD | CARD_CHANGE,
    "Cards.delete": NO_CARD | STALE_CARD | CARD_CHANGE,
    "Cards.get": {
        "NotFound": "there is no card of this name, or was none at that moment.",
        "InvalidInput": "several workspaces have a card of this name, and the tenant has none.",
    },
    "Cards.exists": {},
    "Cards.children": {},
    "Cards.referrers": {},
    "Cards.list": {},
    "Cards.can": {},
    "Cards.history": NEVER_A_CARD,
    "Cards.act": {"NotFound": "there is no such act, or this scope sees none of its cards."},
    "Cards.rollback": {
        "NotFound": "there is no such card, or it has no such version.",
        "InvalidInput": "the action is of another card.",
        **CARD_CHANGE,
    },
    "Cards.undo": {
        "NotFound": "this scope sees no such act, or one of its cards has been erased.",
        "Conflict": "something that the act changed has been changed again since.",
        "InvalidInput": "nothing of the act is left to undo.",
        **CARD_CHANGE,
    },
    "Act.error": {"WrongStage": "the card is past the stage `validate`."},
    "Act.attach": {
        "WrongStage": "the card is in the stage `integrate_with_delay`.",
        "InvalidInput": "the subcard is already in this act.",
        "NotFound": "a subcard that is to be deleted does not exist.",
    },
    "Act.detach": {
        "WrongStage": "the card is past the stage `prepare_to_store`.",
        "InvalidInput": "no such subcard is attached.",
    },
    "Act.abort": {"InvalidCard": "`success` is false, and the act has not yet been committed."},
    # Runs
    "Runs.policy": {"InvalidInput": "a covered type lacks a threshold, or one is not positive."},
    "Runs.adapter": {},
    "Runs.allow_counts": {},
    "Runs.check": {},
    "Runs.queue": {},
    "Runs.get": NO_RUN,
    "Runs.working": NO_RUN | {"InvalidTransition": "the run is already running."} | RUN_ENDED,
    "Runs.complete": NO_RUN | RUN_ENDED,
    "Runs.fail": {"NotFound": "there is no such run."},
    "Runs.freshness": NO_RUN,
    "Runs.reconcile": {},
    "Runs.list": {},
    "Work.progress": RUN_ENDED | {"InvalidInput": "a count's name is not in the catalogue."},
    "Work.failure": {},
    "Work.finish": RUN_ENDED,
    # Deliveries and reads of the log
    "Outbox.dead_letters": {},
    "Outbox.retry": NO_LETTER,
    "Outbox.discard": NO_LETTER,
    "Outbox.retry_all": {},
    "Outbox.discard_all": {},
    "Webhooks.subscribe": {
        "InvalidInput": "the URL is not allowed, or the type lacks one of the events."
    },
    "Webhooks.unsubscribe": NO_WEBHOOK | UNSUBSCRIBED,
    "Webhooks.rotate": NO_WEBHOOK | UNSUBSCRIBED,
    "Webhooks.list": {},
    "Webhooks.attempts": NO_WEBHOOK,
    "Projected.get": STOPPED,
    "Projected.find": STOPPED,
    "Projected.count": STOPPED,
    "Projected.summarize": STOPPED,
    "Projected.wait": {
        "ProjectionBehind": "the rows do not reach the position within `timeout` seconds.",
        **STOPPED,
    },
    "Subscription.poll": {
        "LogRewound": "the log has gone back past what was read, or does not reach `after`."
    },
    "Subscription.stop": {},
    "WorkerThread.stop": {},
}
