"""The parts of the surface. Each is found by a function that is given an empty folder."""

from tests.surface import commands, library, outputs, pages, webhooks

PARTS = {
    "packaging": library.packaging,
    "names": library.names,
    "objects": library.objects,
    "errors": library.errors,
    "commands": commands.commands,
    "command lines": commands.command_lines,
    "pages": pages.pages,
    "tools": outputs.tools,
    "webhooks": webhooks.webhooks,
    "exports": outputs.exports,
    "telemetry": outputs.telemetry,
}
