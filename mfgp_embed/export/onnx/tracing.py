"""A tensor that records, as nodes of a graph, the ATen operators that are applied to it.

Code that touches no such tensor runs as usual, and its results enter the graph as constants. So the hyperparameters,
the transforms' maps and the Cholesky factors are computed by torch, once.

`torch.onnx.export` cannot do this in float64 for every model. With torch 2.13 and onnxscript 0.7, and with our own
operators for those that it lacks:

- It rounds Python's scalars to float32, so 0.1 loses eight digits and 1e-300 becomes 0. A model without transforms was
  then off by 5e-8 of its spread, and one with logarithms gave NaN.
- It writes `expm1` and `log1p` in the forms that cancel near zero.
- It refuses GPyTorch's kernels, which branch on `torch.equal`.
"""

from collections import Counter
from typing import Any

from torch import Tensor
from torch.fx.node import map_aggregate

from mfgp_embed.export.onnx.decompositions import DECOMPOSITIONS
from mfgp_embed.export.onnx.graph import Graph, Node
from mfgp_embed.export.onnx.operators import TRANSLATIONS, Result, UntranslatableError


class Trace:
    """One graph of points with `width` columns, and the tensors that are recorded in it."""

    def __init__(self, width: int) -> None:
        self.graph = Graph(width)
        self._writes: Counter[int] = Counter()

    def points(self, example: Tensor) -> Tensor:
        """A block of as many points as the example has. Code that reads their values into Python is refused."""
        return self._traced(example, self.graph.block(len(example)))

    def stored(self, tensor: Tensor) -> Tensor:
        """A constant that is smaller than what is computed from it, so the runtime does that as it loads the file."""
        return self._traced(tensor, self.graph.constant(tensor))

    def node(self, tensor: Any) -> Any:
        """What stands for a tensor in the graph. Any other argument stands for itself."""
        if isinstance(tensor, Traced) and tensor.writes == self._writes[_storage(tensor)]:
            return tensor.node
        if _varies(tensor):
            raise UntranslatableError("it changes a part of a tensor in place")
        return self.graph.constant(_value(tensor)) if isinstance(tensor, Tensor) else tensor

    def record(self, operator: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Apply an operator to the tensors' values, and add it to the graph."""
        if (decomposed := operator.decompose(*args, **kwargs)) is not NotImplemented:
            return decomposed
        name, (values, named) = operator.overloadpacket.__name__, map_aggregate((args, kwargs), _value)
        # `new_zeros` and its like take only the type and the device from their tensor.
        varies = not name.startswith("new_") and any(map(_varies, _traced_among([args, kwargs])))
        if name.endswith("_"):
            if varies and not _varies(args[0]):
                raise UntranslatableError("it writes values that depend on the inputs into a tensor that does not")
            node = self._translated(name[:-1], values[0], args, kwargs) if varies else None
            self._writes[_storage(operator(*values, **named))] += 1
            if node:
                vars(args[0]).update(vars(self._traced(values[0], node)))
            return args[0]
        result = operator(*values, **named)
        # GPyTorch's kernels test for equal arguments only to take a short cut.
        if name == "equal" and (not result or self.node(args[0]) is self.node(args[1])):
            return result
        try:
            nodes = self._translated(name, result, args, kwargs)
        except UntranslatableError:
            if varies:
                raise
            return result
        return self._traced(result, nodes) if isinstance(nodes, Node) else list(map(self._traced, result, nodes))

    def _translated(self, name: str, result: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """The node or nodes for an operator's result."""
        if type(result) in (bool, int, float):
            raise UntranslatableError("it branches on values that depend on the inputs")
        try:
            if name in DECOMPOSITIONS:
                return map_aggregate(DECOMPOSITIONS[name](*args, **kwargs), self.node)
            nodes, named = map_aggregate((args, kwargs), self.node)
            return TRANSLATIONS[name](Result(self.graph, tuple(result.shape), result.dtype), *nodes, **named)
        except (KeyError, TypeError):  # The operator is unknown, or one of its arguments is.
            raise UntranslatableError(f"it uses the torch operator {name!r} in a way that has no translation") from None

    def _traced(self, value: Tensor, node: Node) -> Tensor:
        traced = Traced._make_wrapper_subclass(  # noqa: SLF001
            Traced, value.shape, value.stride(), value.storage_offset(), dtype=value.dtype, device=value.device
        )
        node.shape, node.dtype = tuple(value.shape), value.dtype
        traced.owner, traced.value, traced.node, traced.writes = self, value, node, self._writes[_storage(value)]
        return traced


class Traced(Tensor):
    """A `value` and its `node`, which holds as long as its memory has been written to just `writes` times."""

    owner: Trace
    value: Tensor
    node: Node
    writes: int

    @classmethod
    def __torch_dispatch__(cls, operator: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        return _traced_among([args, kwargs])[0].owner.record(operator, args, kwargs or {})

    def tolist(self) -> Any:
        return self.numpy(force=True).tolist()

    def numpy(self, *, force: bool = False) -> Any:
        if self.node.varies:
            raise UntranslatableError("it takes values that depend on the inputs out of torch")
        return self.value.numpy(force=force)


def _varies(argument: Any) -> bool:
    return isinstance(argument, Traced) and argument.node.varies


def _value(argument: Any) -> Any:
    return argument.value if isinstance(argument, Traced) else argument


def _storage(tensor: Tensor) -> int:
    return _value(tensor).untyped_storage().data_ptr()


def _traced_among(arguments: Any) -> list[Traced]:
    leaves: list[Any] = []
    map_aggregate(arguments, leaves.append)
    return [each for each in leaves if isinstance(each, Traced)]
