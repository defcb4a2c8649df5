"""The runs that a start does not see."""

import pytest
import torch
from torch.distributions import MultivariateNormal

from mfgp_embed.execution.tasks import Seed
from mfgp_embed.gp.runs import Runs
from mfgp_embed.inference.posterior import Posterior
from mfgp_embed.inference.starts.holdout import Holdout, held_out_score
from tests.model.cases import EVERYTHING, make_case

X = torch.randn(200, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
DESIGNS = {
    "nested": [range(100), range(30), range(10)],
    "apart": [range(100), range(100, 130), range(130, 140)],
    "partly nested": [range(100), range(85, 115), [*range(5), *range(110, 115)]],
    "repeats": [[*range(50), *range(50)], range(15)],
}


def table(design):
    points = torch.tensor([point for level in design for point in level])
    levels = torch.tensor([level for level, own in enumerate(design) for _ in own])
    return Runs(X[points], points.double(), levels)


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_twins_stay_together_and_each_level_gives_a_fifth(design):
    runs, masks = table(design), set()
    for seed in range(5):
        holdout = Holdout(Seed((seed,)))
        held = holdout.mask(runs)
        assert not set(runs.y[held].tolist()) & set(holdout.thin(runs).y.tolist())
        assert holdout.thin(runs).numbers.equal((~held).nonzero()[:, 0])
        # A design counts at the highest level that it reaches.
        for level, own in enumerate(design):
            ending = set(own).difference(*design[level + 1 :])
            assert len(ending & set(runs.y[held].tolist())) == len(ending) // 5
        masks.add(tuple(held.tolist()))
    assert len(masks) == 5


def test_a_level_of_two_runs_keeps_both():
    runs = table([range(20), range(2)])
    assert Holdout(Seed((0,))).thin(runs).counts(2) == [16, 2]


def test_the_score_is_the_density_of_the_held_out_runs_given_the_others():
    case, holdout = make_case(counts=(10, 5), **EVERYTHING), Holdout(Seed((0,)))
    held, matrix, (y, slopes) = holdout.mask(case.runs), case.textbook_of_runs(), case.textbook_targets()
    gain = matrix[held][:, ~held] @ matrix[~held][:, ~held].inverse()
    normal = MultivariateNormal(gain @ y[~held], matrix[held][:, held] - gain @ matrix[~held][:, held])
    score = held_out_score(Posterior(case.problem), Posterior(case.problem, holdout.thin), case.vector, case.projection)
    assert score == pytest.approx(float(normal.log_prob(y[held]) + slopes[held].log().sum()))
