"""CUDA's rules on a machine with no GPU: CPU tensors are tagged as being on the device, and traffic is counted."""

import collections
import contextlib
import sys
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

CUDA, CPU = torch.device("cuda"), torch.device("cpu")
_REAL_GENERATOR = torch.Generator
_READS = {"item", "tolist", "__bool__", "__float__", "__int__", "__index__", "__format__", "__repr__", "__contains__"}
# The host waits for these, to learn a result's size or whether it failed.
_WAITS = _READS | {"nonzero", "unique", "masked_select", "equal", "allclose", "cholesky_solve"}
_WAITS |= {f"linalg_{name}" for name in ("solve", "inv", "cholesky", "eigh", "eigvalsh", "eigvals", "svd", "lstsq")}
_NO_SCALARS = {"cat", "stack"}  # elsewhere a CPU tensor with no axes passes as a number
_SHAPE_ONLY = {"view_as", "expand_as", "reshape_as"}
_FROM_DATA = {"tensor", "as_tensor", "new_tensor"}
_ON_DEVICE = {"device": CUDA, "is_cpu": False, "is_cuda": True}


def _tensors(item, found):
    if isinstance(item, Tensor):
        found.append(item)
    elif isinstance(item, list | tuple):
        for part in item:
            _tensors(part, found)
    return found


def _storage(tensor):
    """The tag is kept here, so that views share it. Under vmap and grad a tensor wraps the one that has the data."""
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor.untyped_storage()


def _is_tagged(tensor):
    return hasattr(_storage(tensor), "on_device")


def _tagged(result):
    for tensor in _tensors(result, []):
        _storage(tensor).on_device = True
    return result


class _AnyGenerator(type):
    def __instancecheck__(cls, instance):
        return isinstance(instance, _REAL_GENERATOR)

    def __call__(cls, device="cpu"):
        return _DeviceGenerator() if torch.device(device).type == "cuda" else _REAL_GENERATOR()


class _DeviceGenerator(_REAL_GENERATOR):
    device = CUDA


class SimulatedCuda(TorchFunctionMode):
    """Raises where CUDA would. `traffic` counts transfers and waits, by the line of the library that caused them."""

    def __init__(self):
        super().__init__()
        self.traffic = collections.Counter()

    def count(self):
        frame = sys._getframe()
        while frame.f_back and not frame.f_globals.get("__name__", "").startswith("sdpi_rl"):
            frame = frame.f_back
        self.traffic[f"{frame.f_globals['__name__']}:{frame.f_lineno}"] += 1

    def refuse(self, message):
        raise RuntimeError(message)

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = func.__name__, kwargs or {}
        if name == "__get__" and func.__self__.__name__ in _ON_DEVICE and _is_tagged(args[0]):
            return _ON_DEVICE[func.__self__.__name__]
        if name in ("__set__", "_has_compatible_shallow_copy_type"):  # how a module moves its parameters
            return func(*args, **kwargs)
        if name in ("to", "cpu", "cuda", "type_as"):
            return self.moved(name, args, kwargs)
        operands = _tensors(args[:1] if name in _SHAPE_ONLY | {"new_tensor"} else [args, *kwargs.values()], [])
        there = [_is_tagged(operand) for operand in operands]
        on_device = any(there)
        if kwargs.get("device") is not None:
            was_there, on_device = on_device, torch.device(kwargs["device"]).type == "cuda"
            kwargs = kwargs | {"device": CPU} if on_device else kwargs
            if name in _FROM_DATA and was_there != on_device:
                self.count()
                return _tagged(func(*args, **kwargs).clone()) if on_device else func(*args, **kwargs).clone()
        elif name in ("__getitem__", "__setitem__"):
            self.check_indexing(*args)
            on_device = there[0]
        elif name == "copy_":
            on_device = there[0]
            if there[0] != there[1]:
                self.count()
        elif on_device:
            if name in ("numpy", "__array__"):
                self.refuse("can't convert a cuda tensor to numpy")
            if any(not tag and (operand.ndim or name in _NO_SCALARS) for operand, tag in zip(operands, there)):
                self.refuse(f"{name} expected all tensors to be on the same device")
            if name in _WAITS or name == "new_tensor":
                self.count()
        generator = kwargs.get("generator")
        if generator is not None and (generator.device == CUDA) != on_device:
            self.refuse(f"{name} got a generator of another device")
        result = func(*args, **kwargs)
        return _tagged(result) if on_device else result

    def check_indexing(self, tensor, index, value=None):
        parts = index if isinstance(index, tuple) else (index,)
        indices = _tensors(parts, [])
        if not _is_tagged(tensor):
            if any(_is_tagged(part) and part.ndim for part in indices):
                self.refuse("indices should be on the CPU, like the indexed tensor")
        elif any(isinstance(part, list) for part in parts) or any(
            part.dtype == torch.bool or _is_tagged(part) != bool(part.ndim) for part in indices
        ):
            self.count()
        if isinstance(value, Tensor) and _is_tagged(value) != _is_tagged(tensor):
            if indices and value.ndim:
                self.refuse("an indexed assignment expected all tensors to be on the same device")
            self.count()

    def moved(self, name, args, kwargs):
        tensor, asked = args[0], [*args[1:], *kwargs.values()]
        was_there, dtype = _is_tagged(tensor), tensor.dtype
        goes_there = {"cpu": False, "cuda": True}.get(name, was_there)
        for item in asked:
            if isinstance(item, Tensor):
                goes_there, dtype = _is_tagged(item), item.dtype
            elif isinstance(item, torch.dtype):
                dtype = item
            elif isinstance(item, str | torch.device):
                goes_there = torch.device(item).type == "cuda"
        if goes_there != was_there:
            self.count()
        result = tensor.to(dtype, copy=goes_there != was_there or kwargs.get("copy", False))
        return _tagged(result) if goes_there else result


@contextlib.contextmanager
def simulated_cuda():
    """Within it, `device="cuda"` is available and behaves by CUDA's rules."""
    with (
        mock.patch("sdpi_rl.agents.hardware.has_cuda", lambda: True),
        mock.patch("torch.Generator", _AnyGenerator("Generator", (), {})),
        SimulatedCuda() as mode,
    ):
        yield mode
