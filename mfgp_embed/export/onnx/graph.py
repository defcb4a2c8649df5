"""A graph of ONNX operators, in which equal constants and equal computations are one node."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor


@dataclass(eq=False)
class Node:
    """An operator's result, a constant (which has a `value`), or an input of the graph or of a loop's body.

    :param varies: whether it depends on a block of the points, and so belongs in a loop's body.
    :param shape: known, like `dtype`, only if the node stands for a tensor of the recorded code.
    """

    name: str
    operator: str
    inputs: tuple["Node", ...] = ()
    attributes: dict[str, Any] = field(default_factory=dict)
    varies: bool = False
    value: np.ndarray | None = None
    shape: tuple[int, ...] = ()
    dtype: torch.dtype | None = None


class Graph:
    """The nodes, each after its inputs.

    :ivar count: the number of points.
    :ivar inverses: those of constant matrices, so that each is computed once.
    """

    def __init__(self) -> None:
        self._nodes: dict[object, Node] = {}
        self.inverses: dict[Node, Node] = {}
        self._x = Node("x", "Input")
        self.count = self.apply("Gather", self.apply("Shape", self._x), self.integers(0))

    def trip(self, rows: int) -> Node:
        """The counter of the loop that takes this many points at a time."""
        return self._add(rows, "Trip", varies=True)

    def block(self, rows: int, inputs: int) -> Node:
        """The points of that loop's trip. The last block is filled with copies of the last point."""
        apply, integers = self.apply, self.integers
        numbers = apply("Add", apply("Mul", self.trip(rows), integers(rows)), integers(range(rows)))
        taken = apply("Min", numbers, apply("Sub", self.count, integers(1)))
        return apply("Reshape", apply("Gather", self._x, taken), integers([rows, inputs]))

    def apply(self, operator: str, *inputs: Node, **attributes: Any) -> Node:
        """The result of an ONNX operator."""
        # A loop's body is too long to compare, and its inputs tell it apart.
        key = operator, inputs, repr({name: value for name, value in attributes.items() if name != "body"})
        varies = any(each.varies for each in inputs)
        return self._add(key, operator, inputs=inputs, attributes=attributes, varies=varies)

    def constant(self, tensor: Tensor) -> Node:
        """A copy of a tensor. An axis that only repeats its entries is stored once."""
        once = tensor
        for axis, length in enumerate(tensor.shape):
            if length > 1 and torch.equal(once, (first := once.narrow(axis, 0, 1)).expand_as(once)):
                once = first
        value = once.detach().cpu().numpy().copy()
        key = value.dtype, value.shape, hashlib.sha256(value.data).digest()
        node = self._add(key, "Constant", value=value, shape=value.shape, dtype=tensor.dtype)
        if once.shape != tensor.shape:
            node = self.apply("Expand", node, self.integers(tensor.shape))
            node.shape, node.dtype = tuple(tensor.shape), tensor.dtype
        return node

    def integers(self, values: int | Iterable[int]) -> Node:
        """An index, or a list such as a shape."""
        return self.constant(torch.tensor(values if isinstance(values, int) else list(values), dtype=torch.int64))

    def needed_for(self, *results: Node) -> list[Node]:
        """The results and all that they are computed from, in order."""
        needed = set(results)
        for node in reversed(self._nodes.values()):
            if node in needed:
                needed.update(node.inputs)
        return [node for node in self._nodes.values() if node in needed]

    def _add(self, key: object, operator: str, **fields: Any) -> Node:
        if key not in self._nodes:
            self._nodes[key] = Node(f"v{len(self._nodes)}", operator, **fields)
        return self._nodes[key]
