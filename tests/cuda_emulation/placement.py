"""Tensors that say they are on a GPU, and refuse to meet those of another device, as real ones do."""

import torch
from torch.overrides import TorchFunctionMode

_MOVING = {"to", "copy_", "cpu", "_has_compatible_shallow_copy_type", "__set__"}
_INDEXING = {"__getitem__", "__setitem__"}


def _place(tensor):
    """The GPU's index, or None for the host. Views share it."""
    return getattr(tensor.untyped_storage(), "gpu", None)


def _tensors(values):
    for value in values:
        if isinstance(value, torch.Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


class Placed(TorchFunctionMode):
    """For a thread whose own GPU has this index."""

    def __init__(self, index):
        super().__init__()
        self.index = index

    def _met(self, name, args, kwargs):
        given = [
            tensor
            for tensor in _tensors((*args, *kwargs.values()))
            if tensor.ndim or _place(tensor) is not None
        ]
        if name in _INDEXING:  # a GPU's tensor takes indices from the host
            indices = set(map(id, _tensors(args[1:2])))
            given = [tensor for tensor in given if id(tensor) not in indices or _place(tensor) is not None]
        places = list(dict.fromkeys(map(_place, given)))
        if len(places) > 1 and name not in _MOVING:
            raise RuntimeError(f"{name} expected all tensors on one device, but found them on {places}")
        return next(iter(places), None)

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name, kwargs = func.__name__, kwargs or {}
        if name == "__get__":
            value = func(*args)
            is_on_gpu = isinstance(value, torch.device) and _place(args[0]) is not None
            return torch.device("cuda", _place(args[0])) if is_on_gpu else value
        source = place = self._met(name, args, kwargs)
        if name == "__dlpack__" and place != self.index:
            raise RuntimeError(f"A kernel of GPU {self.index} was given a tensor of {place}")
        if name == "numpy" and place is not None:
            raise TypeError("NumPy cannot read a GPU's tensor")
        if name == "to" and args[1:] and isinstance(args[1], str | torch.device):
            target, args = torch.device(args[1]), (args[0], "cpu", *args[2:])
        elif name == "cpu" or kwargs.get("device") is not None:
            target = torch.device(kwargs.get("device") or "cpu")
            kwargs = kwargs | {"device": "cpu"} if kwargs.get("device") else kwargs
        else:
            target = None
        result = func(*args, **kwargs)
        if target is not None:
            place = None if target.type == "cpu" else self.index if target.index is None else target.index
            result = result.clone() if place != source and name in ("to", "cpu", "as_tensor") else result
        for tensor in _tensors([result]) if place is not None else ():
            tensor.untyped_storage().gpu = place
        return result
