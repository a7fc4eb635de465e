"""Purses, on which a witness tries to spend money that a fail-over has taken away."""

from erstwhile import Aggregate, Lifecycle, Transition
from tests.soak.model.accounts import Posted, is_covered


class Purse(Aggregate):
    balance: int = 0

    lifecycle = Lifecycle(
        Transition(Posted, to="open"),
        Transition(Posted, source="open", guards=[is_covered]),
    )

    def apply(self, event):
        self.balance += event.amount
