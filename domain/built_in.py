"""The types that every engine has."""

from erstwhile.domain.cards.card import ActRecord, Card
from erstwhile.domain.cases import Case, Endings
from erstwhile.domain.erasure.erasures import Erasure
from erstwhile.domain.memberships.invitation import Invitation
from erstwhile.domain.memberships.membership import Membership, Protection
from erstwhile.domain.runs.run import Run
from erstwhile.domain.skips import Skip
from erstwhile.domain.values.catalogue import Catalogue
from erstwhile.domain.values.values import ValuesRecord
from erstwhile.domain.webhooks import Webhook

BUILT_IN = (
    Case,
    Endings,
    Webhook,
    Membership,
    Invitation,
    Protection,
    Catalogue,
    ValuesRecord,
    Card,
    ActRecord,
    Run,
    Skip,
    Erasure,
)
