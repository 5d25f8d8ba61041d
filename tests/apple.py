"""A stand-in for an Apple GPU: it computes on the CPU, and refuses what the real one refuses.

Its tensors say that they are on torch's meta device, the only other one that every build has.
"""

from contextlib import contextmanager
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from dmpjnet import devices
from dmpjnet.transforms import planes

DEVICE = torch.device("meta")
_aten = torch.ops.aten
_MAY_MIX = (_aten.copy_, _aten.index, _aten.index_put, _aten.index_put_, _aten._index_put_impl_)
_MISSING = (_aten._linalg_eigh, _aten._linalg_svd, _aten.linalg_qr)


class _OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        if values.dtype in (torch.float64, torch.complex128) or values.layout != torch.strided:
            raise TypeError(f"The device has no {values.layout} {values.dtype}.")
        layout = {"strides": values.stride(), "storage_offset": values.storage_offset()}
        with torch.inference_mode(False):  # it may be a view of a weight
            tensor = cls._make_wrapper_subclass(
                cls, values.shape, dtype=values.dtype, device=DEVICE, **layout
            )
        tensor.held = values
        return tensor

    def tolist(self):
        return self.held.tolist()

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


def _run(func, args, kwargs):
    if func.overloadpacket is _aten.to:  # inference mode leaves it whole
        with _Dispatch():
            return func.decompose(*args, **kwargs)
    tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
    moved = [x for x in tensors if isinstance(x, _OnDevice)]
    if moved and func.overloadpacket in _MISSING:
        raise NotImplementedError(f"The device has no {func}.")
    left = [x for x in tensors if x.ndim and not isinstance(x, _OnDevice)]
    if moved and left and func.overloadpacket not in _MAY_MIX:
        raise RuntimeError(f"{func} got tensors on two devices.")
    stays = kwargs["device"] == DEVICE if kwargs.get("device") else bool(moved)
    kwargs = kwargs | ({"device": torch.device("cpu")} if kwargs.get("device") else {})
    plain, keywords = tree_map_only(_OnDevice, lambda x: x.held, (args, kwargs))
    result = func(*plain, **keywords)
    if tensors and result is getattr(tensors[0], "held", tensors[0]):  # in place
        return tensors[0]
    return tree_map_only(torch.Tensor, _OnDevice, result) if stays else result


class _Dispatch(TorchDispatchMode):
    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


class _Create(torch.overrides.TorchFunctionMode):
    """Tensors made from Python's numbers would reach the meta device without their values."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        if func is torch.Tensor.new_tensor:
            like, *args = args
            func, kwargs = torch.tensor, {"dtype": like.dtype, "device": like.device} | kwargs
        if func in (torch.tensor, torch.as_tensor) and kwargs.get("device") == DEVICE:
            return func(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        if func in (torch.Tensor.__getitem__, torch.Tensor.__setitem__):
            args = args[0], _without_lists(args[1]), *args[2:]
            if args[0].is_meta and len(args) == 3 and not torch.is_tensor(args[2]):
                args = *args[:2], torch.tensor(args[2], dtype=args[0].dtype).to(DEVICE)
        return func(*args, **kwargs)


def _without_lists(index):
    if isinstance(index, tuple):
        return tuple(map(_without_lists, index))
    return torch.tensor(index) if isinstance(index, list) else index


@contextmanager
def apple_gpu():
    """Within this, `.to(DEVICE)` moves to the stand-in."""
    # Constants are cached by device, and other tests use the real meta device.
    uncached = mock.patch.object(planes, "_constant", planes._constant.__wrapped__)
    with uncached, mock.patch.object(devices, "_APPLE", DEVICE.type), _Create(), _Dispatch():
        yield DEVICE
