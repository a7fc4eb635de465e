"""Expense claims for many companies. Run it with `uvicorn --factory expenses:create_app`."""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import datetime
from decimal import Decimal
from typing import Annotated, Any

from fastapi import APIRouter, Body, Depends, FastAPI, Header, Request
from pydantic import BaseModel

from erstwhile import (
    SYSTEM,
    Aggregate,
    AsyncEngine,
    Event,
    F,
    Lifecycle,
    Projection,
    Record,
    Transition,
    current,
)
from erstwhile.fastapi import install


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


class Expense(Aggregate, scoped=True, indexed=["amount"]):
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
Text = Annotated[str, Body(embed=True)]


def user_of(request: Request) -> str | None:
    """A real service takes the user from its own authentication, not from a header."""
    return request.headers.get("x-user")


def company_of(request: Request) -> str | None:
    """The tenant is the first part of the path."""
    return request.path_params.get("company")


async def as_guest(request: Request, company: str) -> AsyncEngine:
    """The engine. It is already confined to the company, and acts as the user."""
    engine: AsyncEngine = request.app.state.engine
    return engine


User = Annotated[str, Header(alias="X-User")]
Guest = Annotated[AsyncEngine, Depends(as_guest)]


async def as_member(engine: Guest, user: User) -> AsyncEngine:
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
        await engine.memberships.of().add(user, role=["admin", "staff"], actor=SYSTEM)
        await engine.fields.define(Expense, "project", "text", max_length=20)


@router.post("/invitations")
async def invite(engine: Member, address: Text, role: Text) -> dict[str, str]:
    """Invite someone, which the policy leaves to administrators. A real service mails the token."""
    issued = await engine.memberships.of().invite(address, role=["staff", role])
    return {"token": issued.token}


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
        # They are a part of the submission. Later, only an approver may change them.
        await engine.values.set(Expense, id, values, actor=SYSTEM)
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


@router.get("/expenses/{id}/history")
async def history(engine: Member, id: str) -> list[Record]:
    """Who did what, and when."""
    return await engine.history(Expense, id)


@router.get("/expenses")
async def largest(
    engine: Member, state: str | None = None, after: str | None = None
) -> list[Expense]:
    """A page of expenses, largest first. For the next, give the last one's id as `after`."""
    return await engine.find(Expense, state=state, order_by="-amount", after=after, limit=20)


@router.get("/dashboard")
async def dashboard(engine: Member, at: datetime | None = None) -> list[dict[str, Any]]:
    """The number and the sum of the expenses in each state, now or as they were."""
    return await engine.summarize(Expense, {"amount": F("amount").sum()}, by="state", at=at)


@router.get("/spending")
async def spending(engine: Member) -> dict[str, Decimal]:
    """The projection's rows."""
    return {item.key: item.row.approved for item in await engine.projection(Spending).find()}


def create_app(url: str | None = None) -> FastAPI:
    """The service, on `url` or else on `ERSTWHILE_DB`."""

    engine = AsyncEngine(url or os.environ.get("ERSTWHILE_DB", "expenses.db"), TYPES)

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        async with engine as app.state.engine:
            engine.memberships.policy(may_grant={"admin": ["admin", "staff", "approver"]})
            yield

    app = FastAPI(lifespan=lifespan)
    install(app, engine, actor=user_of, scope=company_of)
    app.include_router(router)
    return app
