"""The field type that refers to another record."""

from typing import Any

from pydantic import AliasChoices, Field, field_validator

from erstwhile.domain.model.aggregate import Aggregate
from erstwhile.domain.model.scope import Scope
from erstwhile.domain.model.text import checked_id, id_text
from erstwhile.domain.values.field_type import EQUALITY, FieldType, Place, on


class Reference(FieldType):
    """The id of a record of the `target` type, in `target_scope` if that is given."""

    name = "reference"
    operators = on("", *EQUALITY, "references")

    target: str = Field(validation_alias=AliasChoices("target", "target_type"))
    target_scope: str | tuple[str, str] | None = None

    @field_validator("target", mode="before")
    @classmethod
    def _stored_name(cls, target: Any) -> Any:
        return getattr(target, "__stored_name__", target)

    def fixed_scope(self) -> Scope | None:
        """The scope that `target_scope` names, if it is given."""
        if self.target_scope is None:
            return None
        if isinstance(self.target_scope, str):
            return Scope(self.target_scope)
        tenant, workspace = self.target_scope
        return Scope(tenant, workspace)

    def _is_target(self, record: Aggregate) -> bool:
        return self.target in (record.__stored_name__, *record.__aliases__)

    def cast(self, raw: Any) -> Any:
        if isinstance(raw, Aggregate):
            if not self._is_target(raw):
                raise ValueError(f"must be a {self.target}, not a {raw.__stored_name__}")
            return raw.id
        return checked_id("the id", raw)

    def _as_given(self, raw: Any) -> Any:
        # Another tenant's record may have the same id, which is for `admit` to refuse.
        return id if isinstance(id := id_text(raw), str) else None

    def admit(self, raw: Any, place: Place) -> Any:
        id = self.cast(raw)
        scope = self.fixed_scope() or place.scope
        crosses_tenants = place.scope.tenant not in ("", scope.tenant)
        foreign_record = isinstance(raw, Aggregate) and raw.tenant not in (None, scope.tenant)
        if crosses_tenants or foreign_record:
            raise ValueError("may not refer to another tenant's record")
        if not place.exists(self.target, id, scope):
            raise ValueError(f"there is no {self.target} {id!r}")
        return id

    def operand(self, op: str, raw: Any) -> Any:
        if isinstance(raw, Aggregate) and not self._is_target(raw):
            return ""  # No id is empty, so a record of another type matches nothing.
        return self.cast(raw)
