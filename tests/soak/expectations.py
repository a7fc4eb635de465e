"""How a read request says that its answer is wrong."""


class WrongAnswer(Exception):
    pass


def expect(found, expected):
    if found != expected:
        raise WrongAnswer(f"got {found!r}, not {expected!r}")
