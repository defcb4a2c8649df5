"""Declarations, and the layout that packs them."""

import pytest
import torch
from torch.testing import assert_close

from mfgp_embed.errors import SettingsError
from mfgp_embed.model.parameters import Layout, Parameter
from tests.model.cases import make_model

CPU = torch.device("cpu")


def test_a_layout_packs_scalars_and_matrices_under_any_leading_axes():
    declared = [Parameter("a", {}, positive=False), Parameter("b", {"level": 2, "input": 3}, mean=[1.0, 2.0, 3.0])]
    layout, vector = Layout(declared, CPU), torch.arange(14.0, dtype=torch.float64).view(2, 1, 7)
    assert_close(layout.values(vector), {"a": vector[..., 0], "b": vector[..., 1:].exp().view(2, 1, 2, 3)})
    assert layout.gather(lambda parameter: parameter.mean).tolist() == [0, 1, 2, 3, 1, 2, 3]


def test_a_large_signed_value_keeps_its_gradient():
    vector = torch.tensor([1e4], dtype=torch.float64, requires_grad=True)
    value = Layout([Parameter("a", {}, positive=False)], CPU).values(vector)["a"]
    assert torch.autograd.grad(value, vector)[0].tolist() == [1]


def test_two_parameters_cannot_share_a_name():
    with pytest.raises(SettingsError, match="declare a parameter called 'a'"):
        Layout([Parameter("a", {}), Parameter("a", {})], CPU)


def test_only_an_ordered_embedding_expects_longer_lengthscales_of_later_columns():
    plain, ordered = (make_model(5, 3, 2, ordered=each).layout.parameters["lengthscale"].mean for each in (False, True))
    assert plain[0] == plain[1] == plain[2]
    assert ordered[0] < ordered[1] < ordered[2]
