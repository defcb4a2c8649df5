"""The recorded blocks as an ONNX model for any number of points.

One loop takes the points a block at a time, so that memory does not grow with their number. A call with only a few
points may go through a second loop, one point at a time.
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


def assemble(graph: Graph, blocks: Sequence[Node], inputs: int, outputs: Sequence[str]) -> onnx.ModelProto:
    """:param blocks: the `(rows, ..., outputs)` result for a block, after that for a single point if it has a loop."""
    apply, integers, count = graph.apply, graph.integers, graph.count
    rows, *each = blocks[-1].shape
    trips = [apply("Div", apply("Add", count, integers(rows - 1)), integers(rows))]
    if len(blocks) > 1:
        few = apply("Less", apply("Mul", count, integers(_COST_OF_ONE)), integers(rows))
        trips = [apply("Where", few, count, integers(0)), apply("Where", few, integers(0), *trips)]
    loops = [apply("Loop", trips[k], Node("", "Absent"), body=_body(graph, result)) for k, result in enumerate(blocks)]
    joined = apply("Concat", *(apply("Reshape", loop, integers([-1, *each])) for loop in loops), axis=0)
    joined = apply("Slice", joined, integers([0]), apply("Unsqueeze", count, integers([0])))
    results = [apply("Gather", joined, integers(k), axis=-1) for k in range(len(outputs))]

    outer = [node for node in graph.needed_for(*results, *blocks) if not node.varies]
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


def _body(graph: Graph, result: Node) -> onnx.GraphProto:
    """One trip of the loop that stacks this result. It reads the constants from outside."""
    rows, scalar = result.shape[0], helper.make_tensor_value_info
    going, again, found = (f"{name}_{rows}" for name in ("going", "again", "found"))
    nodes = [_operator(node) for node in graph.needed_for(result) if node.varies and node.inputs]
    return helper.make_graph(
        [*nodes, _node("Identity", [going], [again]), _node("Identity", [result.name], [found])],
        f"block_of_{rows}",
        [scalar(graph.trip(rows).name, TensorProto.INT64, []), scalar(going, TensorProto.BOOL, [])],
        [scalar(again, TensorProto.BOOL, []), _float64(found, result.shape)],
    )


def _operator(node: Node) -> onnx.NodeProto:
    return _node(node.operator, [each.name for each in node.inputs], [node.name], **node.attributes)


def _node(operator: str, inputs: list[str], outputs: list[str], **attributes: Any) -> onnx.NodeProto:
    """Older runtimes name the nodes that they fuse after the originals, and fail if those have no names."""
    return helper.make_node(operator, inputs, outputs, name=outputs[0], **attributes)


def _float64(name: str, shape: Sequence[Any]) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, TensorProto.DOUBLE, shape)
