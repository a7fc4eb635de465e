"""Makes the soak's small store behave like a large one."""

from erstwhile.infrastructure.store import log
from erstwhile.projections.rebuild import builder
from erstwhile.projections.state import building


def shrink():
    """A build then takes many batches, so that writes and kills land between them."""
    for module, name in [(log, "BATCH"), (builder, "NEAR"), (building, "_PAGE")]:
        setattr(module, name, getattr(module, name) // 40)
