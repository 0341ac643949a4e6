"""Sizes above which a request is refused at once, instead of exhausting memory later."""

MAX_DIM = 1_000_000  # states of a problem with a declared structure
MAX_DENSE_DIM = 4_096  # states or controls of a problem without one
MAX_FINITE_CONTROLS = 4_096
MAX_STEPS = 1_000_000  # steps in one episode
MAX_ROLLOUT_VALUES = 1_000_000_000  # numbers in one recorded rollout (8 GB)
MAX_PARAMETERS = 20_000  # for Gauss-Newton, whose Jacobian is dense
MAX_WIDTH = 4_096  # units in one layer
MAX_POLYNOMIALS = 64  # in time, in a value model
MAX_WINDOW_VALUES = 20_000_000  # states of a chain, times the radius of its value model
MAX_AGENT_BYTES = 1 << 32  # a saved agent, unpacked
FREE_AGENT_BYTES = 200_000_000  # what any file may unpack to
MAX_COMPRESSION = 20  # beyond that, bytes unpacked for each byte of the file
MAX_RECORD_BYTES = 40_000_000  # of a saved agent's JSON; the names of the longest chain take 29 MB
MAX_RECORD_VALUES = 4_500_000  # commas, colons and opening brackets in it; those names have 4 million
MAX_TENSOR_LIST_BYTES = 4_000_000  # the names and shapes of some 50,000 tensors
MAX_ENV_VALUES = 50_000_000  # copies of an environment, times its states
MAX_LOG_BYTES = 500_000_000  # of a CSV file, which takes many times its size to read
MAX_RUN_FILE_BYTES = 1 << 20


def require_at_most(what: str, value: float, limit: float, remedy: str) -> None:
    """Refuse a `value` above `limit`, saying what to do instead."""
    if value > limit:
        raise ValueError(f"{what} is {value:,.0f}, above the limit of {limit:,.0f}. {remedy}")
