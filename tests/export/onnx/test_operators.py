"""Each translation, run by onnxruntime at other points than it was recorded at, against torch."""

import numpy as np
import onnxruntime
import pytest
import torch

from mfgp_embed.export.onnx.operators import UntranslatableError
from mfgp_embed.export.onnx.tracing import Trace

GENERATOR = torch.Generator().manual_seed(0)
X, MATRIX = (torch.randn(*shape, generator=GENERATOR, dtype=torch.float64) for shape in [(11, 3), (2, 3, 3)])
LOWER = MATRIX.tril() + 3 * torch.eye(3)
PICKED = torch.tensor([2, -3, 1])

FUNCTIONS = {
    "scalars keep all their digits": lambda x: (x * 0.1 + 1 / 3) * (1 + 1e-9) / (1 - 1e-9) + 1e-9,
    "also beside a product": lambda x: ((x * 0.1) @ MATRIX[0]) / 0.3,
    "and beside a product with a vector": lambda x: (x @ MATRIX[0, 0]) * 0.1,
    "a tiny term is not dropped": lambda x: (x * 1e-60 + 1e-60 - 3e-60) * 1e60,
    "expm1": lambda x: torch.cat([(x * size).expm1() for size in (1e-20, 1e-9, 1, 50)], 1),
    "log1p": lambda x: torch.cat([(x.abs() * size).log1p() for size in (1e-20, 1e-9, 1, 1e200)], 1),
    "hypot": lambda x: torch.cat([(x * size).hypot(x[:, :1] * size) for size in (0, 1e-200, 1, 1e200)], 1),
    "functions": lambda x: torch.stack([x.cos(), x.sin(), x.exp2(), x.sigmoid(), x.tanh(), x.abs().rsqrt()], -1),
    "rounding": lambda x: torch.stack([x.round(), x.floor(), x.ceil(), x.sign(), x.relu()], 1),
    "powers": lambda x: x**2 + x.abs() ** 0.3 + 2**x + (1 - x) ** 4,
    "alpha": lambda x: torch.addcmul(torch.add(x, x.sin(), alpha=1 / 3), x, x.sub(1, alpha=0.1), value=-0.7),
    "bounds": lambda x: x.clamp(-0.3, 0.7) + x.clamp(MATRIX[0, 0], None) + x.clamp_max(0.1) + x.maximum(-x),
    "copysign": lambda x: MATRIX[0, 0].copysign(x),
    "logic": lambda x: torch.addcmul(~(x > 0) | (x <= -1) & (x != 0), x, x).masked_fill(x.log().isnan(), 0.1),
    "truths": lambda x: x.where((x > 0).any(1, keepdim=True) & (x < 1).all(1)[:, None], 0.1),
    "counts": lambda x: (x > 0).sum(1) * x[:, 0],
    "reductions": lambda x: torch.stack([x.sum(1), x.mean(-1), x.amax(1), x.amin(1), x.prod(1)], 1),
    "slices": lambda x: torch.cat([x[:, ::2], x[:, -1:], x[:, 3:], *x.split(2, 1), x.unbind(1)[1][:, None]], 1),
    "indices": lambda x: x[:, PICKED] + x.index_select(1, PICKED % 3).gather(1, (x > 0).long()),
    "two indices": lambda x: (x[:, :, None] * x[:, None, :2])[:, PICKED, torch.tensor([1, -1, 0])] + x[:, PICKED.int()],
    "axes": lambda x: (x[:, None, :] * MATRIX[0, :2]).permute(2, 0, 1).transpose(0, 1) + torch.ones_like(x)[..., None],
    "padding": lambda x: torch.nn.functional.pad(x[:, None], (2, 1, 1, 0), value=0.1),
    "distances": lambda x: torch.cdist(x, MATRIX[0]) + torch.cdist(x, MATRIX[1], p=1),
    "choices between truths": lambda x: x * (x > 0).where(x.abs() > 1, x < 0.5).masked_fill(x > 1.5, False),
    "in place": lambda x: (x * 2).clamp_min_(0.1).sqrt_().div_(-3).exp_(),
    "solving": lambda x: torch.linalg.solve_triangular(LOWER, x.mT, upper=False).permute(2, 0, 1),
}


def change_a_column(x):
    doubled = x * 2
    doubled[:, 0] += 1
    return doubled


def exported(function):
    """The function as the runtime computes it. It takes the points and the trace."""
    trace = Trace(3)
    single, block = (trace.node(function(trace.points(X[:1].repeat(rows, 1)), trace)[..., None]) for rows in (1, 8))
    model = trace.graph.model([single, block], ["y"])
    session = onnxruntime.InferenceSession(model.SerializeToString())
    return lambda x: session.run(None, {"x": x.numpy()})[0]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_runtime_agrees_with_torch(name):
    run, expected = exported(lambda x, trace: FUNCTIONS[name](x)), FUNCTIONS[name](X).numpy()
    np.testing.assert_allclose(run(X), expected, rtol=1e-12)
    np.testing.assert_allclose(run(X[3:4]), expected[3:4], rtol=1e-12)


def test_what_has_no_translation_is_computed_at_once_if_it_does_not_depend_on_the_points():
    def function(x, trace):
        stored = trace.stored(MATRIX[0].clone())
        changed = stored * 2
        changed[0] += 1
        return x @ (stored.median(0).values + stored.lgamma() + changed)

    plain = MATRIX[0]
    expected = X @ (plain.median(0).values + plain.lgamma() + 2 * plain + torch.tensor([[1], [0], [0]]))
    np.testing.assert_allclose(exported(function)(X), expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (torch.lgamma, "the torch operator 'lgamma'"),
        (lambda x: x.div(2, rounding_mode="floor"), "the torch operator 'div'"),
        (lambda x: x if x.sum() > 0 else -x, "branches on values"),
        (lambda x: x if torch.equal(x, x * 1.0) else -x, "branches on values"),
        (lambda x: torch.tensor(x.tolist()), "out of torch"),
        (lambda x: x[x > 0], "by a mask"),
        (lambda x: x.new_zeros(x.shape).add_(x), "into a tensor that does not"),
        (change_a_column, "in place"),
    ],
)
def test_code_that_the_graph_would_get_wrong_is_refused(function, message):
    with pytest.raises(UntranslatableError, match=message):
        exported(lambda x, trace: function(x))
