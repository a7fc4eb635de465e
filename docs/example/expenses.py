"""Expense claims for many companies. Run it with `uvicorn --factory expenses:create_app`."""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import datetime
from decimal import Decimal
from typing import Annotated, Any

from fastapi import APIRouter, Body, Depends, FastAPI, Header, Request
from fastapi.responses import JSONResponse
from pydantic import BaseModel

from erstwhile import (
    AccessDenied,
    Aggregate,
    AsyncEngine,
    Conflict,
    Event,
    Lifecycle,
    NotFound,
    Projection,
    Record,
    Refused,
    Transition,
    current,
)


class Founded(Event): ...


class Company(Aggregate, scoped=True):
    """It can be founded only once, so nobody can take over a tenant by founding it again."""

    lifecycle = Lifecycle(Transition(Founded, to="open"))


class Submitted(Event):
    claimant: str
    amount: Decimal


class Approved(Event): ...


def is_not_their_own(expense: "Expense", event: Approved) -> bool | str:
    """Four eyes."""
    return current().actor != expense.claimant or "nobody approves their own expense"


class Expense(Aggregate, scoped=True):
    claimant: str = ""
    amount: Decimal = Decimal(0)

    lifecycle = Lifecycle(
        Transition(Submitted, to="submitted"),
        Transition(
            Approved,
            source="submitted",
            to="approved",
            roles=["approver"],
            guards=[is_not_their_own],
        ),
        terminal=["approved"],
    )

    def apply(self, event: Event) -> None:
        if isinstance(event, Submitted):
            self.claimant, self.amount = event.claimant, event.amount


class Total(BaseModel):
    approved: Decimal = Decimal(0)


class Spending(Projection[Total]):
    """What has been approved for each claimant."""

    name, row, types = "spending", Total, (Expense,)
    inline = needs_state = True

    def keys(self, record: Record) -> list[str]:
        return [record.aggregate.claimant] if isinstance(record.event, Approved) else []

    def fold(self, key: str, row: Total | None, record: Record) -> Total:
        return Total(approved=(row or Total()).approved + record.aggregate.amount)


TYPES = [Company, Expense, Spending]
# A real service takes the user from its own authentication, not from a header.
User = Annotated[str, Header(alias="X-User")]
Text = Annotated[str, Body(embed=True)]


async def in_company(request: Request, company: str, user: User) -> AsyncIterator[AsyncEngine]:
    """The engine, confined to the company and acting as the user."""
    engine: AsyncEngine = request.app.state.engine
    with engine.scope(company), engine.context(actor=user, path=request.url.path):
        yield engine


Guest = Annotated[AsyncEngine, Depends(in_company)]


async def as_member(engine: Guest) -> AsyncEngine:
    """Roles guard events, not reads, so the service checks membership itself."""
    await engine.memberships.of().require("staff")
    return engine


Member = Annotated[AsyncEngine, Depends(as_member)]
router = APIRouter(prefix="/{company}")


@router.put("")
async def found(engine: Guest, company: str, user: User) -> None:
    """Found a company, with its first administrator and a custom field."""
    async with engine.transaction():
        await engine.fire(Company, company, Founded())
        await engine.memberships.of().add(user, role=["admin", "staff"])
        await engine.fields.define(Expense, "project", "text", max_length=20)


@router.post("/invitations")
async def invite(engine: Member, address: Text, role: Text) -> dict[str, str]:
    """Invite someone. A real service mails the token."""
    team = engine.memberships.of()
    await team.require("admin")
    return {"token": (await team.invite(address, role=["staff", role])).token}


@router.post("/members")
async def join(engine: Guest, user: User, token: Text) -> list[str]:
    """Accept an invitation."""
    return sorted((await engine.memberships.of().accept(token, member=user)).roles)


@router.put("/expenses/{id}")
async def submit(
    engine: Member, user: User, id: str, amount: Annotated[Decimal, Body()], values: dict[str, Any]
) -> Expense:
    """Submit an expense with its custom values, or if those are invalid, nothing."""
    async with engine.transaction():
        expense = await engine.fire(Expense, id, Submitted(claimant=user, amount=amount))
        await engine.values.set(Expense, id, values)
    return expense


@router.post("/expenses/{id}/approval")
async def approve(engine: Member, id: str) -> Expense:
    """The lifecycle checks the role and the guard."""
    return await engine.fire(Expense, id, Approved())


@router.get("/expenses/{id}")
async def read(engine: Member, id: str, at: datetime | None = None) -> dict[str, Any]:
    """An expense, now or as it was."""
    expense = await engine.get(Expense, id, at=at)
    return {"expense": expense, "values": await engine.values.get(Expense, id, at=at)}


@router.get("/spending")
async def spending(engine: Member) -> dict[str, Decimal]:
    """The projection's rows."""
    return {item.key: item.row.approved for item in await engine.projection(Spending).find()}


def create_app(url: str | None = None) -> FastAPI:
    """The service, on `url` or else on `ERSTWHILE_DB`."""

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        store = url or os.environ.get("ERSTWHILE_DB", "expenses.db")
        async with AsyncEngine(store, TYPES) as app.state.engine:
            yield

    app = FastAPI(lifespan=lifespan)
    app.include_router(router)
    for error, status in {AccessDenied: 403, NotFound: 404, Conflict: 409, Refused: 422}.items():
        app.add_exception_handler(
            error, lambda _, error, status=status: JSONResponse({"detail": str(error)}, status)
        )
    return app
