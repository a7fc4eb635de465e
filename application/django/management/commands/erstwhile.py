"""`manage.py erstwhile`."""

import logging
import sys
from argparse import REMAINDER, ArgumentParser
from contextlib import redirect_stderr, redirect_stdout
from typing import Any

from django.core.management.base import BaseCommand, CommandError
from django.db import connections

from erstwhile import cli
from erstwhile.cli.options import HOSTED, Hosted
from erstwhile.cli.output import LogHandler
from erstwhile.django import hosted, singleton


class Command(BaseCommand):
    """Runs the `erstwhile` command on the project's engine."""

    help = "Read and run the Erstwhile store. See `manage.py erstwhile --help`."

    def add_arguments(self, parser: ArgumentParser) -> None:
        parser.add_argument("arguments", nargs=REMAINDER)

    def run_from_argv(self, argv: list[str]) -> None:
        """From a shell, where every flag is ours except the two that Django has already read."""
        djangos = ArgumentParser(add_help=False, allow_abbrev=False)
        djangos.add_argument("--settings")
        djangos.add_argument("--pythonpath")
        _, arguments = djangos.parse_known_args(argv[2:])
        logger = logging.getLogger("erstwhile")
        if not logger.hasHandlers():
            logger.addHandler(LogHandler())
        try:
            status = _run(arguments)
        finally:
            connections.close_all()
        sys.exit(status)

    def handle(self, *_: Any, arguments: list[str], **options: Any) -> None:
        """From `call_command`."""
        with (
            redirect_stdout(options.get("stdout") or sys.stdout),
            redirect_stderr(options.get("stderr") or sys.stderr),
        ):
            status = _run(arguments)
        if status:
            raise CommandError(f"erstwhile {' '.join(arguments[:1])} failed", returncode=status)


def _run(arguments: list[str]) -> int:
    if any(each.partition("=")[0] in ("--db", "--app") for each in arguments):
        print("error: the settings say what --db and --app would: leave them out", file=sys.stderr)
        return 2
    engine = singleton.get()
    engine.aim()
    token = HOSTED.set(Hosted(engine, hosted.APP))
    try:
        return cli.run(arguments)
    finally:
        HOSTED.reset(token)
