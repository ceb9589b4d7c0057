"""Sizes past which a job refuses to run instead of running out of memory."""

from switchingflow.errors import UserError

MAX_ACTIONS = 1_000_000
MAX_ATTRIBUTES = 8
MAX_USER_EVENTS = 20_000_000
MAX_MODEL_BYTES = 2 * 2**30


def check_model_size(n_bytes: int) -> None:
    if n_bytes > MAX_MODEL_BYTES:
        raise UserError(
            f"the model would need a table of {n_bytes / 2**30:.1f} GiB and the limit is "
            f"{MAX_MODEL_BYTES / 2**30:.0f} GiB; lower --environments, lower --max-actions or raise --min-count"
        )
