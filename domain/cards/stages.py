"""The nine stages of an act. In the code a stage is its place in `STAGES`, so stages compare."""

STAGES = (
    "initialize",
    "prepare_to_validate",
    "validate",
    "prepare_to_store",
    "store",
    "finalize",
    "integrate",
    "after_integrate",
    "integrate_with_delay",
)

INITIALIZE = STAGES.index("initialize")
VALIDATE = STAGES.index("validate")
PREPARE_TO_STORE = STAGES.index("prepare_to_store")
STORE = STAGES.index("store")
FINALIZE = STAGES.index("finalize")
INTEGRATE = STAGES.index("integrate")
AFTER_INTEGRATE = STAGES.index("after_integrate")
INTEGRATE_WITH_DELAY = STAGES.index("integrate_with_delay")

NOT_STARTED = INITIALIZE - 1
