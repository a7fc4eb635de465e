from uuid import UUID

import pytest
from fastapi import BackgroundTasks, Depends, FastAPI, Header, HTTPException, Request
from starlette.testclient import TestClient

from erstwhile import (
    AccessDenied,
    AsyncEngine,
    Conflict,
    DefinitionError,
    InvalidValue,
    NotFound,
    StoreBusy,
)
from erstwhile.fastapi import install
from tests.hosts.test_everywhere import Opened, Purse
from tests.support.models import Added, Counter, Drafted


def test_every_kind_of_route_has_the_actor_and_the_scope(url):
    engine, app = AsyncEngine(url, [Purse]), FastAPI()

    def log_in(request: Request):
        request.state.user = UUID(int=1)

    @app.post("/{tenant}/plain", dependencies=[Depends(log_in)])
    def plain(later: BackgroundTasks):
        engine.sync.fire(Purse, "plain", Opened())
        later.add_task(engine.sync.fire, Purse, "later", Opened())

    install(
        app,
        engine,
        actor=lambda request: request.state.user,
        scope=lambda request: int(request.path_params["tenant"]),
    )

    @app.post("/{tenant}/async", dependencies=[Depends(log_in)])
    async def awaited():
        await engine.fire(Purse, "async", Opened())

    with engine.sync as blocking, TestClient(app) as client:
        assert client.get("/openapi.json").status_code == 200
        assert [client.post(f"/7/{each}").status_code for each in ("plain", "async")] == [200, 200]
        with blocking.scope("7"):
            actors = {
                each.id: blocking.history(Purse, each.id)[0].actor for each in blocking.find(Purse)
            }
    assert actors == dict.fromkeys(["async", "later", "plain"], str(UUID(int=1)))


def test_an_async_callback_can_refuse_the_routes_that_use_the_engine(engine):
    async def actor(request):
        if "x-user" not in request.headers:
            raise HTTPException(401)
        return request.headers["x-user"]

    install(app := FastAPI(), engine, actor=actor)
    app.post("/")(lambda: engine.fire(Counter, "a", Added()).version)
    app.get("/health")(lambda: "up")
    client = TestClient(app)
    assert (client.post("/").status_code, client.get("/health").status_code) == (401, 200)
    assert client.post("/", headers={"x-user": "ada"}).json() == 1
    assert engine.history(Counter, "a")[0].actor == "ada"


def answer(engine, route):
    install(app := FastAPI(), engine)
    app.get("/")(lambda: route())
    return TestClient(app, raise_server_exceptions=False).get("/")


@pytest.mark.parametrize("kind", ["sqlite"])
@pytest.mark.parametrize(
    ("error", "status", "said"),
    [
        (NotFound("gone"), 404, '"detail":"gone"'),
        (AccessDenied("no"), 403, '"error":"AccessDenied"'),
        (Conflict("order", "1", 1, 2), 409, "version 2"),
        (InvalidValue({"age": ["too \ud800"]}), 422, '"errors":{"age":["too'),
        (StoreBusy("/secret/place.db is busy"), 503, "Try again"),
    ],
    ids=lambda value: value if isinstance(value, int) else "",
)
def test_our_errors_have_statuses(engine, error, status, said):
    def route():
        raise error

    response = answer(engine, route)
    assert (response.status_code, said in response.text) == (status, True)
    assert "secret" not in response.text


@pytest.mark.parametrize("kind", ["sqlite"])
def test_a_mistake_in_the_servers_wiring_is_a_500(open_engine):
    engine = open_engine([Counter, Purse])
    for mistake in (
        lambda: engine.fire(Purse, "a", Opened()),
        lambda: engine.fire(Counter, "a", Drafted()),
        lambda: engine.fire(Counter, "a", Added(), actor=object()),
        lambda: engine.transaction(connection="postgresql://").__enter__(),
        lambda: engine.lookup(Counter, "no such claim", "key"),
        lambda: engine.get(Drafted, "a"),
    ):
        assert answer(engine, mistake).status_code == 500


@pytest.mark.parametrize("kind", ["sqlite"])
def test_a_dependency_in_place_of_a_callback_is_refused_at_once(engine):
    def actor(x_user: str = Header()):
        return x_user

    for wrong in (actor, "ada", lambda: "ada"):
        with pytest.raises(DefinitionError, match="function of the request"):
            install(FastAPI(), engine, actor=wrong)


@pytest.mark.parametrize("kind", ["sqlite"])
def test_a_context_in_a_plain_dependency_is_reported(engine):
    def as_ada():
        with engine.context(actor="ada"):
            yield

    app = FastAPI(dependencies=[Depends(as_ada)])
    app.get("/")(lambda: None)
    with pytest.raises(DefinitionError, match="erstwhile.fastapi.install"):
        TestClient(app).get("/")
