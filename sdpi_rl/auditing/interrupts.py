"""An audit outlives a baseline that fails, but not Ctrl-C."""

from __future__ import annotations


def raise_if_interrupted(error: BaseException | None) -> None:
    """Raise the `KeyboardInterrupt` behind `error`, if there is one. Compiled code wraps it in errors of its own."""
    seen = set()
    while error is not None and id(error) not in seen:
        if isinstance(error, KeyboardInterrupt):
            raise error from None
        seen.add(id(error))
        error = error.__cause__ or error.__context__
