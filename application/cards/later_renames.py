"""What comes back from the past follows the parts and types that were renamed meanwhile."""

from collections.abc import Collection, Mapping

from erstwhile.cards.lives import Lives
from erstwhile.cards.stored_cards import StoredCards
from erstwhile.core import Core
from erstwhile.domain.cards import names
from erstwhile.domain.cards.card import DEFAULT_TYPE, Card
from erstwhile.domain.model.times import Moment


class LaterRenames:
    """The renames since a moment, but for those of the cards that are `restored` themselves."""

    def __init__(
        self, core: Core, stored: StoredCards, since: Moment, restored: Collection[str]
    ) -> None:
        self._core, self._stored, self._since, self._restored = core, stored, since, restored
        self._found: dict[tuple[str, str], str] = {}

    def followed(self, fields: Mapping[str, str], workspace: str) -> dict[str, str]:
        """A card's fields, with today's names for its parts and its type."""
        followed = dict(fields)
        if "name" in fields:
            followed["name"] = self._by_parts(fields["name"], workspace)
        if not names.is_among(fields.get("type", DEFAULT_TYPE), [DEFAULT_TYPE]):
            followed["type"] = self._today(fields["type"], workspace)
        return followed

    def _by_parts(self, name: str, workspace: str) -> str:
        left, plus, last = name.rpartition("+")
        return f"{self._today(left, workspace)}+{self._today(last, workspace)}" if plus else name

    def _today(self, name: str, workspace: str) -> str:
        if (workspace, name) not in self._found:
            found = self._new_name(name, workspace) or self._by_parts(name, workspace)
            self._found[workspace, name] = found
        return self._found[workspace, name]

    def _new_name(self, name: str, workspace: str) -> str | None:
        then = self._stored.seen_from(workspace, name, self._since)
        if then is None or then.id in self._restored:
            return None
        with self._stored.within(""):
            now = self._core.get(Card, then.id)
        if now.state != "live" or names.is_among(now.name, [name]):
            return None
        return None if Lives(self._core, now).earlier(then.version) else now.name
