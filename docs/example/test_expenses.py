"""The service's tests. `url` is a fixture that gives an empty store, such as a file in tmp_path."""

from starlette.testclient import TestClient

from docs.example.expenses import create_app


def test_the_example_service_takes_an_expense_from_invitation_to_approval(url):
    with TestClient(create_app(url)) as client:

        def call(user, method, path, status=200, params=None, **body):
            response = client.request(
                method, path, headers={"X-User": user}, json=body, params=params
            )
            assert response.status_code == status, response.text
            return response.json()

        call("ada", "PUT", "/acme")
        call("eve", "PUT", "/acme", 422)
        call("eve", "PUT", "/globex")
        issued = call("ada", "POST", "/acme/invitations", address="lee@a.example", role="approver")
        assert call("lee", "POST", "/acme/members", **issued) == ["approver", "staff"]

        call("ada", "PUT", "/acme/expenses/1", 422, amount="9.50", values={"project": "x" * 21})
        call("ada", "PUT", "/acme/expenses/1", amount="9.50", values={"project": "roof"})
        call("lee", "PUT", "/acme/expenses/2", amount="9.50", values={})
        before = {"at": call("ada", "GET", "/acme/expenses/2/history")[-1]["at"]}
        call("ada", "POST", "/acme/expenses/2/approval", 403)
        call("lee", "POST", "/acme/expenses/2/approval", 422)
        assert call("lee", "POST", "/acme/expenses/1/approval")["state"] == "approved"

        then = call("ada", "GET", "/acme/expenses/1", params=before)
        assert (then["expense"]["state"], then["values"]) == ("submitted", {"project": "roof"})
        assert call("ada", "GET", "/acme/spending") == {"ada": "9.50"}
        assert [each["id"] for each in call("ada", "GET", "/acme/expenses")] == ["1", "2"]
        assert call("ada", "GET", "/acme/dashboard", params=before) == [
            {"state": "submitted", "count": 2, "amount": "19.00"}
        ]
        submitted, approved = call("ada", "GET", "/acme/expenses/1/history")
        assert (submitted["event"]["amount"], approved["actor"]) == ("9.50", "lee")
        call("eve", "GET", "/acme/spending", 403)
        call("eve", "GET", "/globex/expenses/1", 404)
        assert call("eve", "GET", "/globex/spending") == {}
