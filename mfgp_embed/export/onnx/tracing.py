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

from mfgp_embed.export.onnx.graph import Graph, Node
from mfgp_embed.export.onnx.operators import UntranslatableError, translate


class Trace:
    """One graph, and the tensors that are recorded in it."""

    def __init__(self) -> None:
        self.graph = Graph()
        self._writes: Counter[int] = Counter()

    def points(self, example: Tensor) -> Tensor:
        """A block of as many points as the example has. Code that reads their values into Python is refused."""
        return self._traced(example, self.graph.block(*example.shape))

    def stored(self, tensor: Tensor) -> Tensor:
        """A constant that is smaller than what is computed from it, so the runtime does that as it loads the file."""
        return self._traced(tensor, self.graph.constant(tensor))

    def node(self, tensor: Any) -> Any:
        """What stands for a tensor in the graph. Any other argument stands for itself."""
        if not isinstance(tensor, Traced):
            return self.graph.constant(tensor) if isinstance(tensor, Tensor) else tensor
        if tensor.writes == self._writes[_storage(tensor.value)]:
            return tensor.node
        if tensor.node.varies:
            raise UntranslatableError("it changes a part of a tensor in place")
        return self.graph.constant(tensor.value)

    def record(self, operator: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Apply an operator to the tensors' values, and add it to the graph."""
        name = operator.overloadpacket.__name__
        in_place = name.endswith("_")
        # Such as `new_zeros`, which takes only the type and the device from its tensor.
        varies = not name.startswith("new_") and any(each.node.varies for each in _traced_among([args, kwargs]))
        if in_place and varies and not (isinstance(args[0], Traced) and args[0].node.varies):
            raise UntranslatableError("it writes values that depend on the inputs into a tensor that does not")
        operands: Any = map_aggregate([args, kwargs], self.node) if varies or not in_place else None
        values, named = map_aggregate((args, kwargs), _value)
        result = operator(*values, **named)
        if in_place:
            self._writes[_storage(result)] += 1
        if operands is None:
            return args[0]
        # GPyTorch's kernels test for equal arguments only to take a short cut.
        if name == "equal" and (not result or operands[0][0] is operands[0][1]):
            return result
        try:
            nodes = translate(self.graph, name.removesuffix("_"), result, *operands)
        except UntranslatableError:
            if varies:
                raise
            return result
        if in_place:
            args[0].node, args[0].writes = self._described(nodes, result), self._writes[_storage(result)]
            return args[0]
        return self._traced(result, nodes) if isinstance(nodes, Node) else list(map(self._traced, result, nodes))

    def _traced(self, value: Tensor, node: Node) -> Tensor:
        traced = Traced._make_wrapper_subclass(  # noqa: SLF001
            Traced, value.shape, value.stride(), value.storage_offset(), dtype=value.dtype, device=value.device
        )
        traced.owner, traced.value, traced.node = self, value, self._described(node, value)
        traced.writes = self._writes[_storage(value)]
        return traced

    @staticmethod
    def _described(node: Node, value: Tensor) -> Node:
        node.shape, node.dtype = tuple(value.shape), value.dtype
        return node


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
        return self._constant().tolist()

    def numpy(self, *, force: bool = False) -> Any:
        return self._constant().numpy(force=force)

    def _constant(self) -> Tensor:
        if self.node.varies:
            raise UntranslatableError("it takes values that depend on the inputs out of torch")
        return self.value


def _value(argument: Any) -> Any:
    return argument.value if isinstance(argument, Traced) else argument


def _storage(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


def _traced_among(arguments: Any) -> list[Traced]:
    leaves: list[Any] = []
    map_aggregate(arguments, leaves.append)
    return [each for each in leaves if isinstance(each, Traced)]
