"""Nonlinear optimal control by semi-discrete policy iteration. Importing this registers the environments.

The names of `sdpi_rl.public` are imported when one is first used, so that `sdpi --help` does not wait for torch.
"""

import importlib
import importlib.util
import typing

import gymnasium

from sdpi_rl.catalogue import ENVIRONMENTS

# By name, which keeps each spec serialisable and lets worker processes import the module.
for _id in ENVIRONMENTS:
    gymnasium.register(
        _id,
        entry_point="sdpi_rl.envs:_make_single",
        vector_entry_point="sdpi_rl.envs:_make_vector",
        kwargs={"env_id": _id},
    )

if typing.TYPE_CHECKING:
    from sdpi_rl.public import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        if not name.isidentifier() or (name.startswith("_") and name != "__all__"):
            raise AttributeError(f"module 'sdpi_rl' has no attribute {name!r}")
        # `theory` is a public name, and comes with its certificates loaded.
        if name != "theory" and importlib.util.find_spec(f"sdpi_rl.{name}") is not None:
            return importlib.import_module(f"sdpi_rl.{name}")
        with importlib.import_module("torch").inference_mode(False):  # for the modules' own tensors
            public = importlib.import_module("sdpi_rl.public")
        globals().update({each: getattr(public, each) for each in ("__all__", *public.__all__)})
        if name not in globals():
            raise AttributeError(f"module 'sdpi_rl' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
