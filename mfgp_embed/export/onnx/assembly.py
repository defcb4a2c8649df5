"""The recorded blocks as an ONNX model for any number of points.

One loop takes the points a block at a time, so that memory does not grow with their number, and fills the last block
with copies of the last point. A call with only a few points goes through a second loop, one point at a time.
"""

from collections.abc import Sequence
from typing import Any

import onnx
from onnx import TensorProto, helper, numpy_helper

from mfgp_embed import __version__
from mfgp_embed.export.onnx.graph import Graph, Node
from mfgp_embed.export.onnx.operators import OPSET

# A point on its own costs about as much as this many in a block.
_COST_OF_ONE = 4


def assemble(graph: Graph, single: Node, block: Node, inputs: int, outputs: Sequence[str]) -> onnx.ModelProto:
    """:param single: the `(1, ..., outputs)` result for `graph.block(1)`.
    :param block: the `(rows, ..., outputs)` result for `graph.block(rows)`.
    """
    apply, integers = graph.apply, graph.integers
    rows, each = block.shape[0], block.shape[1:]
    x = Node("x", "Input")
    count = apply("Gather", apply("Shape", x), integers(0))
    few = apply("Less", apply("Mul", count, integers(_COST_OF_ONE)), integers(rows))
    blocks = apply("Div", apply("Add", count, integers(rows - 1)), integers(rows))
    last = apply("Sub", count, integers(1))
    loops = [
        _loop(graph, single, x, last, apply("Where", few, count, integers(0)), inputs),
        _loop(graph, block, x, last, apply("Where", few, integers(0), blocks), inputs),
    ]
    joined = apply("Concat", *(apply("Reshape", loop, integers([-1, *each])) for loop, _ in loops), axis=0)
    joined = apply("Slice", joined, integers([0]), apply("Unsqueeze", count, integers([0])))
    results = [apply("Gather", joined, integers(k), axis=-1) for k in range(len(outputs))]

    outer = [node for node in graph.needed_for(*results, *loops[0][1], *loops[1][1]) if not node.varies]
    nodes = [_operator(node) for node in outer if node.value is None]
    nodes += [_node("Identity", [node.name], [name]) for node, name in zip(results, outputs, strict=True)]
    shapes = [_float64(name, ["points", *each[:-1]]) for name in outputs]
    model = helper.make_model_gen_version(
        helper.make_graph(nodes, "mfgp-embed", [_float64("x", ["points", inputs])], shapes),
        opset_imports=[helper.make_opsetid("", OPSET)],
        producer_name="mfgp-embed",
        producer_version=__version__,
    )
    for node in outer:
        if node.value is not None:
            model.graph.initializer.append(numpy_helper.from_array(node.value, node.name))
    return model


def _loop(graph: Graph, result: Node, x: Node, last: Node, trips: Node, inputs: int) -> tuple[Node, list[Node]]:
    """The loop's `(trips, *result.shape)` node, and the nodes outside it that its body reads."""
    rows = result.shape[0]
    size, offsets, shape = graph.integers(rows), graph.integers(range(rows)), graph.integers([rows, inputs])
    trip, going, again, first, numbers, taken, points, found = (
        f"{name}_{rows}" for name in ("trip", "going", "again", "first", "numbers", "taken", "points", "found")
    )
    nodes = [
        _node("Identity", [going], [again]),
        _node("Mul", [trip, size.name], [first]),
        _node("Add", [first, offsets.name], [numbers]),
        _node("Min", [numbers, last.name], [taken]),
        _node("Gather", [x.name, taken], [points]),
        _node("Reshape", [points, shape.name], [graph.block(rows).name]),
        *(_operator(node) for node in graph.needed_for(result) if node.varies and node.inputs),
        _node("Identity", [result.name], [found]),
    ]
    scalar = helper.make_tensor_value_info
    body = helper.make_graph(
        nodes,
        f"block_of_{rows}",
        [scalar(trip, TensorProto.INT64, []), scalar(going, TensorProto.BOOL, [])],
        [scalar(again, TensorProto.BOOL, []), _float64(found, result.shape)],
    )
    return graph.apply("Loop", trips, Node("", "Absent"), body=body), [result, size, offsets, shape, last]


def _operator(node: Node) -> onnx.NodeProto:
    return _node(node.operator, [each.name for each in node.inputs], [node.name], **node.attributes)


def _node(operator: str, inputs: list[str], outputs: list[str], **attributes: Any) -> onnx.NodeProto:
    """Older runtimes name the nodes that they fuse after the originals, and fail if those have no names."""
    return helper.make_node(operator, inputs, outputs, name=outputs[0], **attributes)


def _float64(name: str, shape: Sequence[Any]) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, TensorProto.DOUBLE, shape)
