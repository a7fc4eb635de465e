from erstwhile import Aggregate, Event, Lifecycle, Transition


class Opened(Event): ...


class Purse(Aggregate, scoped=True):
    lifecycle = Lifecycle(Transition(Opened, to="open"))
