"""ATen operators as those ONNX operators for which onnxruntime has float64 kernels. All shapes are fixed."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from onnx import helper

from mfgp_embed.export.onnx.graph import Graph, Node


class UntranslatableError(Exception):
    """The recorded code does something that the graph cannot hold. The message is a clause that says what."""


class Result(NamedTuple):
    """The tensor whose node a translation builds."""

    graph: Graph
    shape: tuple[int, ...]
    dtype: torch.dtype

    def cast(self, a: Node, dtype: torch.dtype | None = None) -> Node:
        """In the result's type, unless another is given."""
        if a.dtype == (dtype := dtype or self.dtype):
            return a
        kind = helper.np_dtype_to_tensor_dtype(torch.empty(0, dtype=dtype).numpy().dtype)
        return self.graph.apply("Cast", a, to=kind)

    def operand(self, a: Node | float, dtype: torch.dtype | None = None) -> Node:
        """The same for an operand of an elementwise operator."""
        if isinstance(a, Node) and (a.value is None or a.shape not in ((), (1,))):
            return self.cast(a, dtype)
        # onnxruntime folds a scalar into a neighbouring MatMul as a float32, but not if it has two axes or more.
        number = a.value.item() if isinstance(a, Node) else a  # type: ignore[union-attr]
        return self.graph.constant(torch.full([1] * len(self.shape), number, dtype=dtype or self.dtype))


def _elementwise(operator: str, r: Result, *operands: Node | float, alpha: float = 1) -> Node:
    """onnxruntime drops arithmetic with a scalar that is 0 or 1 as a float32, so that is written another way."""
    apply, nodes = r.graph.apply, list(map(r.operand, operands))
    if operator in ("And", "Or", "Not") and r.dtype != torch.bool:
        raise UntranslatableError("it works on the bits of integers")
    if alpha != 1:
        nodes[1] = apply("Mul", apply("Neg", nodes[1]), r.operand(-alpha))
    if operator in ("Add", "Sub") and any(_rounds_to(node, 0) for node in nodes):
        return apply("Sum", nodes[0], nodes[1] if operator == "Add" else apply("Neg", nodes[1]))
    if operator in ("Mul", "Div") and any(_rounds_to(node, 1) for node in nodes):
        nodes = [apply("Neg", node) for node in nodes]
    return apply(operator, *nodes)


def _rounds_to(node: Node, number: float) -> bool:
    if node.value is None or node.value.size != 1 or node.dtype != torch.float64:
        return False
    return node.value.item() != number and torch.tensor(node.value).float().item() == number


def _comparison(operator: str, r: Result, *operands: Node | float) -> Node:
    """Booleans and integers are compared as float64 too."""
    return r.graph.apply(operator, *(r.operand(each, torch.float64) for each in operands))


def _where(r: Result, condition: Node, a: Node | float, b: Node | float) -> Node:
    """Runtimes cannot choose between Booleans."""
    if r.dtype == torch.bool:
        return r.cast(_where(r._replace(dtype=torch.float64), condition, a, b))
    return r.graph.apply("Where", condition, r.operand(a), r.operand(b))


def _reduction(operator: str, r: Result, a: Node, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Node:
    axes = [axis % len(a.shape) for axis in ([dim] if isinstance(dim, int) else dim or range(len(a.shape)))]
    return r.graph.apply(operator, r.cast(a), axes, keepdims=int(keepdim))


def _product(r: Result, a: Node, b: Node) -> Node:
    """Older runtimes fuse a Transpose and a MatMul into an operator that has no float64 kernel."""
    if _is_transposed(a) or _is_transposed(b):
        return r.graph.apply("Einsum", a, b, equation="...ij,...jk->...ik")
    return r.graph.apply("MatMul", a, b)


def _is_transposed(a: Node) -> bool:
    return _is_transposed(a.inputs[0]) if a.operator == "Reshape" else a.operator == "Transpose" and a.varies


def _reshape(r: Result, a: Node, *_: Any) -> Node:
    if a.dtype != r.dtype:
        raise UntranslatableError("it reads the bits of a tensor as another type")
    return a if a.shape == r.shape else r.graph.apply("Reshape", a, r.shape, allowzero=1)


def _expand(r: Result, a: Node | float, *_: Any, **__: Any) -> Node:
    """onnxruntime prints a warning for an Expand that changes nothing."""
    node = r.operand(a)
    return node if node.shape == r.shape else r.graph.apply("Expand", node, r.shape)


def _permute(r: Result, a: Node, order: Sequence[int]) -> Node:
    order = [axis % len(order) for axis in order]
    if a.operator == "Transpose":
        a, order = a.inputs[0], [a.attributes["perm"][axis] for axis in order]
    return a if order == sorted(order) else r.graph.apply("Transpose", a, perm=order)


def _slice(r: Result, a: Node, dim: int = 0, start: int | None = None, end: int | None = None, step: int = 1) -> Node:
    start, end, step = slice(start, end, step).indices(a.shape[dim])
    return a if a.shape == r.shape else r.graph.apply("Slice", a, [start], [end], [dim % len(a.shape)], [step])


def _index(r: Result, a: Node, indices: Sequence[Node | None]) -> Node:
    apply, given = r.graph.apply, [(axis, index) for axis, index in enumerate(indices) if index is not None]
    (first, index), last = given[0], given[-1][0]
    if last - first >= len(given) or any(each.dtype not in (torch.int32, torch.int64) for _, each in given):
        raise UntranslatableError("it indexes by a mask, or along axes that are not adjacent")
    for axis, each in given[1:]:  # one index into those axes flattened, which is negative if the first is
        index = apply("Add", apply("Mul", index, a.shape[axis]), apply("Mod", each, a.shape[axis]))
    flat = a if first == last else apply("Reshape", a, [*a.shape[:first], -1, *a.shape[last + 1 :]])
    return apply("Gather", flat, index, axis=first)


def _join(r: Result, parts: Sequence[Node], dim: int = 0) -> Node:
    return r.graph.apply("Concat", *map(r.cast, [part for part in parts if 0 not in part.shape] or parts), axis=dim)


def _pad(r: Result, a: Node, widths: Sequence[int], value: float = 0) -> Node:
    widths = [*widths, *[0] * (2 * len(a.shape) - len(widths))]
    filling = r.graph.constant(torch.tensor(value, dtype=r.dtype))
    return r.graph.apply("Pad", a, [*widths[-2::-2], *widths[::-2]], filling)


_SAME_NAMES = "Abs Add Ceil Div Exp Floor Log Mul Neg Reciprocal Relu Round Sign Sin Sqrt Sub Tanh"
_ELEMENTWISE = {name.lower(): name for name in _SAME_NAMES.split()}
_ELEMENTWISE |= {"maximum": "Max", "clamp_min": "Max", "minimum": "Min", "clamp_max": "Min"}
_ELEMENTWISE |= {f"{kind}_{name.lower()}": name for kind in ("bitwise", "logical") for name in ("And", "Or", "Not")}
_COMPARISONS = {"eq": "Equal", "lt": "Less", "le": "LessOrEqual", "gt": "Greater", "ge": "GreaterOrEqual"}
_REDUCTIONS = {"sum": "ReduceSum", "mean": "ReduceMean", "prod": "ReduceProd", "amax": "ReduceMax", "amin": "ReduceMin"}

TRANSLATIONS: dict[str, Callable[..., Node]] = {
    **{name: partial(_elementwise, operator) for name, operator in _ELEMENTWISE.items()},
    **{name: partial(_comparison, operator) for name, operator in _COMPARISONS.items()},
    **{name: partial(_reduction, operator) for name, operator in _REDUCTIONS.items()},
    **dict.fromkeys(["mm", "bmm"], _product),
    **dict.fromkeys(["alias", "clone", "detach", "_to_copy"], lambda r, a, **_: r.cast(a)),
    **dict.fromkeys(["view", "_unsafe_view", "squeeze", "unsqueeze"], _reshape),
    "pow": lambda r, a, b: _elementwise("Mul", r, a, a) if b == 2 else _elementwise("Pow", r, a, b),
    "erf": lambda r, a: r.cast(r.graph.apply("Erf", r.cast(a, torch.float32))),  # runtimes have no float64 Erf
    "isnan": lambda r, a: r.graph.apply("IsNaN", a),
    "where": _where,
    "expand": _expand,
    "full_like": lambda r, a, value, **_: _expand(r, value),
    "permute": _permute,
    "slice": _slice,
    "select": lambda r, a, dim, k: _reshape(r, a) if a.shape[dim] == 1 else r.graph.apply("Gather", a, k, axis=dim),
    "index": _index,
    "index_select": lambda r, a, dim, index: r.graph.apply("Gather", a, index, axis=dim),
    "gather": lambda r, a, dim, index: r.graph.apply("GatherElements", a, index, axis=dim),
    "cat": _join,
    "constant_pad_nd": _pad,
}
"""By the name of an ATen operator. Each takes the `Result` and then its arguments, with nodes in place of tensors."""
