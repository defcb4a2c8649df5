"""ATen operators in terms of those ONNX operators for which onnxruntime has float64 kernels. All shapes are fixed."""

import functools
import inspect
import math
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import torch
from onnx import TensorProto
from torch import Tensor

from mfgp_embed.export.onnx.graph import Graph, Node

OPSET = 18

_TYPES = {
    torch.float64: TensorProto.DOUBLE,
    torch.float32: TensorProto.FLOAT,
    torch.int64: TensorProto.INT64,
    torch.int32: TensorProto.INT32,
    torch.bool: TensorProto.BOOL,
}

Operand = Node | float


class UntranslatableError(Exception):
    """The recorded code does something that the graph cannot hold. The message is a clause that says what."""


class _Call:
    """Builds the nodes for one `result`. `c.Add(a, 1)` applies ONNX's Add, with both operands as `dtype`."""

    def __init__(self, graph: Graph, result: Any) -> None:
        self.graph, self.result = graph, result
        first = result[0] if isinstance(result, list | tuple) else result
        self.shape, self.dtype = tuple(first.shape), first.dtype

    def __getattr__(self, operator: str) -> Callable[..., Node]:
        return lambda *operands: self._apply(operator, *map(self.cast, operands))

    def _apply(self, operator: str, *nodes: Node) -> Node:
        """onnxruntime drops arithmetic with a scalar that is 0 or 1 as a float32, so that is written another way."""
        apply = self.graph.apply
        if operator in ("Add", "Sub") and any(_rounds_to(node, 0) for node in nodes):
            return apply("Sum", nodes[0], nodes[1] if operator == "Add" else apply("Neg", nodes[1]))
        if operator in ("Mul", "Div") and any(_rounds_to(node, 1) for node in nodes):
            return apply(operator, *(apply("Neg", node) for node in nodes))
        return apply(operator, *nodes)

    def cast(self, operand: Operand) -> Node:
        if isinstance(operand, Node) and operand.value is not None and operand.shape in ((), (1,)):
            operand = operand.value.item()
        if not isinstance(operand, Node):
            # onnxruntime folds a scalar into a neighbouring MatMul as a float32, but not if it has two axes or more.
            return self.graph.constant(torch.full([1] * len(self.shape), operand, dtype=self.dtype))
        if operand.dtype in (None, self.dtype):
            return operand
        if self.dtype not in _TYPES:
            raise UntranslatableError(f"it computes with {self.dtype}")
        return self.graph.apply("Cast", operand, to=_TYPES[self.dtype])

    def compare(self, operator: str, a: Operand, b: Operand) -> Node:
        """Booleans and integers are compared as float64 too."""
        own = _Call(self.graph, torch.empty([1] * len(self.shape), dtype=torch.float64))
        return getattr(own, operator)(a, b)

    def where(self, condition: Node, a: Operand, b: Operand) -> Node:
        if self.dtype == torch.bool:
            return self.Or(self.And(condition, a), self.And(self.Not(condition), b))
        return self.graph.apply("Where", condition, self.cast(a), self.cast(b))

    def shaped(self, operator: str, a: Node, *lists: int | Sequence[int], **attributes: Any) -> Node:
        """An operator whose further inputs are integers."""
        return self.graph.apply(operator, a, *map(self.graph.integers, lists), **attributes)

    def reshape(self, a: Node) -> Node:
        return self.shaped("Reshape", a, self.shape, allowzero=1)

    def expand(self, a: Operand) -> Node:
        """onnxruntime prints a warning for an Expand that changes nothing."""
        node = self.cast(a)
        return node if node.dtype and node.shape == self.shape else self.shaped("Expand", node, self.shape)

    def times(self, a: Operand, factor: float) -> Operand:
        return a if factor == 1 else self.Mul(a, factor)


def _rounds_to(node: Node, number: float) -> bool:
    if node.value is None or node.value.size != 1 or node.dtype != torch.float64:
        return False
    return node.value.item() != number and torch.tensor(node.value).float().item() == number


def translate(graph: Graph, name: str, result: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """The node or nodes for an ATen operator's `result`. Tensors among its arguments have been replaced by nodes."""
    if not isinstance(result, Tensor | list | tuple):
        raise UntranslatableError("it branches on values that depend on the inputs")
    call = _Call(graph, result)
    try:
        _signature(_TRANSLATIONS[name]).bind(call, *args, **kwargs)
    except (KeyError, TypeError):
        raise UntranslatableError(f"it uses the torch operator {name!r} in a way that has no translation") from None
    return _TRANSLATIONS[name](call, *args, **kwargs)


_signature = functools.cache(inspect.signature)


def _plain(operator: str) -> Callable[..., Node]:
    return lambda c, *operands: getattr(c, operator)(*operands)


def _comparison(operator: str) -> Callable[..., Node]:
    return lambda c, a, b: c.compare(operator, a, b)


def _logical(operator: str) -> Callable[..., Node]:
    def apply(c: _Call, *operands: Operand) -> Node:
        if c.dtype != torch.bool:
            raise UntranslatableError("it works on the bits of integers")
        return getattr(c, operator)(*operands)

    return apply


def _reduction(operator: str) -> Callable[..., Node]:
    def apply(
        c: _Call, a: Node, dim: int | Sequence[int] | None = None, keepdim: bool = False, dtype: Any = None
    ) -> Node:
        axes = [axis % len(a.shape) for axis in ([dim] if isinstance(dim, int) else dim or range(len(a.shape)))]
        if c.dtype != torch.bool:
            return c.shaped(operator, _as_result(c, a), axes, keepdims=int(keepdim))
        truths = c.graph.apply("Cast", c.cast(a), to=TensorProto.DOUBLE)
        return c.compare("Greater", c.shaped(operator, truths, axes, keepdims=int(keepdim)), 0)

    return apply


def _expm1(c: _Call, x: Node) -> Node:
    """Near zero, x / log(u) cancels the rounding in u = exp(x) (Kahan's method)."""
    u = c.Exp(x)
    near = c.where(c.Equal(u, 1), x, c.Mul(c.Sub(u, 1), c.Div(x, c.Log(u))))
    return c.where(c.Less(c.Abs(x), 1), near, c.Sub(u, 1))


def _log1p(c: _Call, x: Node) -> Node:
    """Likewise, with u = 1 + x."""
    u = c.Add(x, 1)
    return c.where(c.Equal(u, 1), x, c.Mul(c.Log(u), c.Div(x, c.Sub(u, 1))))


def _erf(c: _Call, x: Node) -> Node:
    """To 1e-7, since runtimes have it only in float32."""
    single = c.graph.apply("Erf", c.graph.apply("Cast", x, to=TensorProto.FLOAT))
    return c.graph.apply("Cast", single, to=_TYPES[c.dtype])


def _hypot(c: _Call, a: Node, b: Node) -> Node:
    """Without squaring the operands, which could overflow."""
    larger = c.Max(c.Abs(a), c.Abs(b))
    ratio = c.Div(c.Min(c.Abs(a), c.Abs(b)), c.where(c.Equal(larger, 0), 1, larger))
    return c.Mul(larger, c.Sqrt(c.Add(c.Mul(ratio, ratio), 1)))


def _clamp(c: _Call, a: Node, min: Operand | None = None, max: Operand | None = None) -> Node:
    a = a if min is None else c.Max(a, min)
    return a if max is None else c.Min(a, max)


def _slice(c: _Call, a: Node, dim: int = 0, start: int | None = None, end: int | None = None, step: int = 1) -> Node:
    start, end, step = slice(start, end, step).indices(a.shape[dim])
    if (start, end, step) == (0, a.shape[dim], 1):
        return a
    return c.shaped("Slice", a, [start], [end], [dim % len(a.shape)], [step])


def _split(c: _Call, a: Node, sizes: Any, dim: int = 0) -> list[Node]:
    ends = list(accumulate(piece.shape[dim] for piece in c.result))
    return [_slice(c, a, dim, start, end) for start, end in zip([0, *ends], ends, strict=False)]


def _select(c: _Call, a: Node, dim: int, index: int) -> Node:
    return c.reshape(a) if a.shape[dim] == 1 else c.shaped("Gather", a, index, axis=dim)


def _index(c: _Call, a: Node, indices: Sequence[Node | None]) -> Node:
    given = [(axis, index) for axis, index in enumerate(indices) if index is not None]
    (first, index), last = given[0], given[-1][0]
    if last - first >= len(given) or any(each.dtype != torch.int64 for _, each in given):
        raise UntranslatableError("it indexes by a mask, or along axes that are not adjacent")
    if len(given) > 1:  # one index into those axes flattened
        index = c.graph.integers(0)
        for axis, each in given:
            length = c.graph.integers(a.shape[axis])
            index = c.graph.apply("Add", c.graph.apply("Mul", index, length), c.graph.apply("Mod", each, length))
        a = c.shaped("Reshape", a, [*a.shape[:first], -1, *a.shape[last + 1 :]])
    return c.graph.apply("Gather", a, index, axis=first)


def _transpose(c: _Call, a: Node, first: int = 0, second: int = -1) -> Node:
    if len(a.shape) < 2:
        return a
    order = list(range(len(a.shape)))
    order[first], order[second] = order[second], order[first]
    undoes = a.operator == "Transpose" and a.attributes["perm"] == order
    return a.inputs[0] if undoes else c.graph.apply("Transpose", a, perm=order)


def _join(c: _Call, parts: Sequence[Node], dim: int = 0) -> Node:
    parts = [part for part in parts if 0 not in part.shape] or parts
    return c.graph.apply("Concat", *(_as_result(c, part) for part in parts), axis=dim)


def _stack(c: _Call, parts: Sequence[Node], dim: int = 0) -> Node:
    axis = dim % len(c.shape)
    return c.graph.apply("Concat", *(c.shaped("Unsqueeze", _as_result(c, part), [axis]) for part in parts), axis=axis)


def _as_result(c: _Call, a: Node) -> Node:
    """In the result's type, with its own shape."""
    return a if a.dtype == c.dtype else c.shaped("Reshape", c.cast(a), a.shape, allowzero=1)


def _pad(c: _Call, a: Node, widths: Sequence[int], value: float = 0) -> Node:
    widths = [*widths, *[0] * (2 * len(a.shape) - len(widths))]
    sides = c.graph.integers([*widths[-2::-2], *widths[::-2]])
    return c.graph.apply("Pad", a, sides, c.graph.constant(torch.tensor(value, dtype=c.dtype)))


def _product(c: _Call, a: Node, b: Node) -> Node:
    left = a if len(a.shape) > 1 else c.shaped("Unsqueeze", a, [0])
    right = b if len(b.shape) > 1 else c.shaped("Unsqueeze", b, [1])
    # Older runtimes fuse a Transpose and a MatMul into an operator that has no float64 kernel.
    if any(map(_is_transposed, (a, b))):
        product = c.graph.apply("Einsum", left, right, equation="...ij,...jk->...ik")
    else:
        product = c.graph.apply("MatMul", left, right)
    return product if left is a and right is b else c.reshape(product)


def _is_transposed(a: Node) -> bool:
    return _is_transposed(a.inputs[0]) if a.operator == "Reshape" else a.operator == "Transpose" and a.varies


def _distances(c: _Call, a: Node, b: Node, p: float = 2, mode: int | None = None) -> Node:
    if p != 2:
        raise UntranslatableError("it takes distances that are not Euclidean")
    offsets = c.Sub(c.shaped("Unsqueeze", a, [-2]), c.shaped("Unsqueeze", b, [-3]))
    return c.Sqrt(c.shaped("ReduceSum", c.Mul(offsets, offsets), [-1], keepdims=0))


def _solve_triangular(c: _Call, factor: Node, b: Node, *, upper: bool) -> Node:
    """ONNX has no solver, so this multiplies by the triangle's inverse, of which the file holds the nonzero half.

    The variance is still the prior's less a sum of squares, and so loses only half the digits that K^-1 would cost.
    """
    factor = factor.inputs[0] if factor.operator == "Expand" else factor
    if factor.value is None or upper or not b.varies or factor.shape[-2] != factor.shape[-1]:
        raise UntranslatableError("it solves with a matrix that is not a constant lower triangle")
    if factor not in c.graph.inverses:
        c.graph.inverses[factor] = _transposed_inverse(c.graph, torch.from_numpy(factor.value))
    transposed = c.graph.inverses[factor]
    product = c.graph.apply("MatMul", _transpose(c, b, -2, -1), transposed)
    rank = len(c.shape)
    return c.graph.apply("Transpose", product, perm=[*range(rank - 2), rank - 1, rank - 2])


def _transposed_inverse(graph: Graph, lower: Tensor) -> Node:
    size = lower.shape[-1]
    identity, (rows, columns) = torch.eye(size, dtype=lower.dtype), torch.tril_indices(size, size)
    packed = lower.new_zeros(*lower.shape[:-2], len(rows) + 1)
    for own, matrix in zip(packed.view(-1, len(rows) + 1), lower.view(-1, size, size), strict=True):
        own[1:] = torch.linalg.solve_triangular(matrix, identity, upper=False)[rows, columns]
    places = torch.zeros(size, size, dtype=torch.int32)
    places[columns, rows] = torch.arange(1, len(rows) + 1, dtype=torch.int32)
    return graph.apply("Gather", graph.constant(packed), graph.constant(places), axis=-1)


def _reshaped(c: _Call, a: Node, *_: Any) -> Node:
    if a.dtype != c.dtype:
        raise UntranslatableError("it reads the bits of a tensor as another type")
    return a if a.shape == c.shape else c.reshape(a)


_TRANSLATIONS: dict[str, Callable[..., Any]] = {
    **{name.lower(): _plain(name) for name in ["Abs", "Ceil", "Div", "Exp", "Floor", "Log", "Mul", "Neg"]},
    **{name.lower(): _plain(name) for name in ["Reciprocal", "Relu", "Round", "Sign", "Sin", "Sqrt", "Tanh"]},
    **dict.fromkeys(["maximum", "clamp_min"], _plain("Max")),
    **dict.fromkeys(["minimum", "clamp_max"], _plain("Min")),
    "add": lambda c, a, b, alpha=1: c.Add(a, c.times(b, alpha)),
    "sub": lambda c, a, b, alpha=1: c.Sub(a, c.times(b, alpha)),
    "rsub": lambda c, a, b, alpha=1: c.Sub(b, c.times(a, alpha)),
    "addcmul": lambda c, a, b, d, value=1: c.Add(a, c.times(c.Mul(b, d), value)),
    "pow": lambda c, a, b: c.Mul(a, a) if b == 2 else c.Pow(a, b),
    "rsqrt": lambda c, a: c.Reciprocal(c.Sqrt(a)),
    "exp2": lambda c, a: c.Exp(c.Mul(a, math.log(2))),
    "sigmoid": lambda c, a: c.Reciprocal(c.Add(c.Exp(c.Neg(a)), 1)),
    "cos": lambda c, a: c.Sin(c.Add(a, math.pi / 2)),  # older runtimes have no float64 Cos
    "copysign": lambda c, a, b: c.where(c.Less(b, 0), c.Neg(c.Abs(a)), c.Abs(a)),
    "expm1": _expm1,
    "log1p": _log1p,
    "erf": _erf,
    "hypot": _hypot,
    "clamp": _clamp,
    "where": _Call.where,
    "masked_fill": lambda c, a, mask, value: c.where(mask, value, a),
    "eq": _comparison("Equal"),
    "lt": _comparison("Less"),
    "le": _comparison("LessOrEqual"),
    "gt": _comparison("Greater"),
    "ge": _comparison("GreaterOrEqual"),
    "ne": lambda c, a, b: c.Not(c.compare("Equal", a, b)),
    "isnan": lambda c, a: c.graph.apply("IsNaN", a),
    **{f"{kind}_{name.lower()}": _logical(name) for kind in ("bitwise", "logical") for name in ("And", "Or", "Not")},
    "sum": _reduction("ReduceSum"),
    "mean": _reduction("ReduceMean"),
    "prod": _reduction("ReduceProd"),
    **dict.fromkeys(["amax", "any"], _reduction("ReduceMax")),
    **dict.fromkeys(["amin", "all"], _reduction("ReduceMin")),
    **dict.fromkeys(["mm", "bmm", "mv", "dot"], _product),
    **dict.fromkeys(["_cdist_forward", "_euclidean_dist"], _distances),
    "linalg_solve_triangular": _solve_triangular,
    **dict.fromkeys(["alias", "clone", "detach", "_to_copy"], lambda c, a, **_: _as_result(c, a)),
    **dict.fromkeys(["view", "_unsafe_view", "squeeze", "unsqueeze"], _reshaped),
    "expand": lambda c, a, *_, **__: c.expand(a),
    **dict.fromkeys(["t", "transpose"], _transpose),
    "permute": lambda c, a, order: c.graph.apply("Transpose", a, perm=[axis % len(order) for axis in order]),
    "slice": _slice,
    "select": _select,
    **dict.fromkeys(["split", "split_with_sizes"], _split),
    "unbind": lambda c, a, dim=0: [_select(c, a, dim, index) for index in range(a.shape[dim])],
    "index": _index,
    "index_select": lambda c, a, dim, index: c.graph.apply("Gather", a, index, axis=dim),
    "gather": lambda c, a, dim, index: c.graph.apply("GatherElements", a, index, axis=dim),
    "cat": _join,
    "stack": _stack,
    "constant_pad_nd": _pad,
    "ones_like": lambda c, a, **_: c.expand(1),
    "zeros_like": lambda c, a, **_: c.expand(0),
    "full_like": lambda c, a, value, **_: c.expand(value),
}
