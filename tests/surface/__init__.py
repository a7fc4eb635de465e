"""What the user docs promise to programs, found by using Erstwhile through its public API alone.

The last release's findings are kept in `tests/fixtures/api-N.json`, and today's must include them.
"""

from tests.surface import commands, library, outputs, webhooks

# Each part is found by a function that is given an empty folder.
PARTS = {
    "packaging": library.packaging,
    "names": library.names,
    "objects": library.objects,
    "errors": library.errors,
    "commands": commands.commands,
    "command lines": commands.command_lines,
    "tools": outputs.tools,
    "webhooks": webhooks.webhooks,
    "exports": outputs.exports,
    "telemetry": outputs.telemetry,
}
