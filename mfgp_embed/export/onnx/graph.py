"""A graph of ONNX operators, in which equal constants and equal computations are one node."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import onnx
import torch
from onnx import TensorProto, helper, numpy_helper
from torch import Tensor

from mfgp_embed import __version__

_OPSET = 18
_COST_OF_ONE = 4  # A point on its own costs about as much as this many in a block.


@dataclass(eq=False)
class Node:
    """An operator's result, a constant (which has a `value`), or an input of the graph or of a loop's body.

    :param varies: whether it depends on a block of the points, and so belongs in a loop's body.
    :param shape: known, like `dtype`, only if the node stands for a tensor of the recorded code.
    """

    name: str
    operator: str = ""
    inputs: tuple["Node", ...] = ()
    attributes: dict[str, Any] = field(default_factory=dict)
    varies: bool = False
    value: np.ndarray | None = None
    shape: tuple[int, ...] = ()
    dtype: torch.dtype | None = None

    def proto(self) -> onnx.NodeProto:
        """It has a name, since older runtimes name the nodes that they fuse after the originals."""
        inputs = [each.name for each in self.inputs]
        return helper.make_node(self.operator, inputs, [self.name], self.name, **self.attributes)


class Graph:
    """Computations on blocks of the input `x`, which has `width` columns. Each node comes after its inputs."""

    def __init__(self, width: int) -> None:
        self._nodes: dict[object, Node] = {}
        self._width, self._x = width, Node("x")
        self._count = self.apply("Gather", self.apply("Shape", self._x), 0)

    def block(self, rows: int) -> Node:
        """The points of one trip of a loop. The last block is filled with copies of the last point."""
        trip = self._nodes.setdefault(rows, Node(f"trip_{rows}", varies=True))
        numbers = self.apply("Add", self.apply("Mul", trip, rows), list(range(rows)))
        taken = self.apply("Min", numbers, self.apply("Sub", self._count, 1))
        return self.apply("Reshape", self.apply("Gather", self._x, taken), [rows, self._width])

    def apply(self, operator: str, *inputs: Node | int | Sequence[int], **attributes: Any) -> Node:
        """The result of an ONNX operator. An input may also be an index, or a list such as a shape."""
        nodes = tuple(each if isinstance(each, Node) else self.constant(torch.tensor(each).long()) for each in inputs)
        # A loop's body is too long to compare, and its inputs tell it apart.
        key = operator, nodes, repr({name: value for name, value in attributes.items() if name != "body"})
        varies = any(each.varies for each in nodes)
        return self._nodes.setdefault(key, Node(f"v{len(self._nodes)}", operator, nodes, attributes, varies))

    def constant(self, tensor: Tensor) -> Node:
        """A copy of a tensor. An axis that only repeats its entries is stored once."""
        once = tensor
        for axis, length in enumerate(tensor.shape):
            if length > 1 and torch.equal(once, (first := once.narrow(axis, 0, 1)).expand_as(once)):
                once = first
        value = once.detach().cpu().numpy().copy()
        key = value.dtype, value.shape, hashlib.sha256(value.data).digest()
        node = self._nodes.setdefault(key, Node(f"v{len(self._nodes)}", value=value))
        node = node if once is tensor else self.apply("Expand", node, tensor.shape)
        node.shape, node.dtype = tuple(tensor.shape), tensor.dtype
        return node

    def model(self, blocks: Sequence[Node], outputs: Sequence[str]) -> onnx.ModelProto:
        """A model for any number of points. It takes them a block at a time, so that memory does not grow with them.

        :param blocks: the `(rows, ..., outputs)` result for a block. That for a single point may come first, and a call
            with only a few points then goes through a second loop, one point at a time.
        """
        apply, count, (rows, *each) = self.apply, self._count, blocks[-1].shape
        trips = [apply("Div", apply("Add", count, rows - 1), rows)]
        if len(blocks) > 1:
            few = apply("Less", apply("Mul", count, _COST_OF_ONE), rows)
            trips = [apply("Where", few, count, 0), apply("Where", few, 0, *trips)]
        loops = [apply("Loop", trips[k], Node(""), body=self._body(result)) for k, result in enumerate(blocks)]
        joined = apply("Concat", *(apply("Reshape", loop, [-1, *each]) for loop in loops), axis=0)
        joined = apply("Slice", joined, [0], apply("Unsqueeze", count, [0]))
        results = [Node(name, "Identity", (apply("Gather", joined, k, axis=-1),)) for k, name in enumerate(outputs)]
        outer = [node for node in self._needed_for(*results, *blocks) if not node.varies]
        graph = helper.make_graph(
            [node.proto() for node in (*outer, *results) if node.operator],
            "mfgp-embed",
            [_described("x", ["points", self._width])],
            [_described(name, ["points", *each[:-1]]) for name in outputs],
        )
        versions: Any = {"opset_imports": [helper.make_opsetid("", _OPSET)], "producer_version": __version__}
        model = helper.make_model_gen_version(graph, producer_name="mfgp-embed", **versions)
        constants = (numpy_helper.from_array(node.value, node.name) for node in outer if node.value is not None)
        model.graph.initializer.extend(constants)
        return model

    def _body(self, result: Node) -> onnx.GraphProto:
        """One trip of the loop that stacks this result. It reads the constants from outside."""
        trip, going, again = (f"{name}_{result.shape[0]}" for name in ("trip", "going", "again"))
        nodes = [*(node for node in self._needed_for(result) if node.varies), Node(again, "Identity", (Node(going),))]
        inputs = [_described(trip, [], TensorProto.INT64), _described(going, [], TensorProto.BOOL)]
        outputs = [_described(again, [], TensorProto.BOOL), _described(result.name, result.shape)]
        return helper.make_graph([node.proto() for node in nodes if node.operator], trip, inputs, outputs)

    def _needed_for(self, *results: Node) -> list[Node]:
        needed = {each for result in results for each in (result, *result.inputs)}
        for node in reversed(self._nodes.values()):
            if node in needed:
                needed.update(node.inputs)
        return [node for node in self._nodes.values() if node in needed]


def _described(name: str, shape: Sequence[Any], kind: int = TensorProto.DOUBLE) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, kind, shape)
