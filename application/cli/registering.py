"""Turns functions into commands.

A parameter whose type is a dataclass, such as `Shared`, stands for one option for each of its
fields. So options that several commands take are declared once.
"""

from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from functools import wraps
from inspect import Parameter, Signature, signature
from typing import Any

from typer import Typer

from erstwhile.cli import helping

Command = Callable[..., Any]


def add_commands(app: Typer, commands: Mapping[str, Command], after: str = "") -> None:
    """Add commands by name. The first parameter of each receives the shared options."""
    for name, function in commands.items():
        example = helping.EXAMPLES[f"{after} {name}".strip()]
        panel = None if after else helping.group_of(name)
        add = app.command(
            name, cls=helping.Command, epilog=f"Example: {example}", rich_help_panel=panel
        )
        add(_with_option_groups(function))


def add_group(app: Typer, name: str, *, help: str, commands: Mapping[str, Command]) -> None:
    """Add commands that follow a common word, as in `erstwhile fields list`."""
    group = Typer(help=help, cls=helping.Group)
    add_commands(group, commands, after=name)
    app.add_typer(group, name=name, rich_help_panel=helping.group_of(name))


def _with_option_groups(function: Command) -> Command:
    shared, *own = signature(function).parameters.values()
    groups: dict[str, Any] = {}
    parameters: list[Parameter] = []
    # The help lists the shared options last.
    for parameter in [*own, shared]:
        if is_dataclass(parameter.annotation):
            groups[parameter.name] = parameter.annotation
            parameters += signature(groups[parameter.name]).parameters.values()
        else:
            parameters.append(parameter)

    @wraps(function)
    def run(**given: Any) -> Any:
        for name, group in groups.items():
            options = {field.name: given.pop(field.name) for field in fields(group)}
            given[name] = group(**options)
        return function(**given)

    keywords = [parameter.replace(kind=Parameter.KEYWORD_ONLY) for parameter in parameters]
    run.__signature__ = Signature(keywords)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in keywords}
    return run
