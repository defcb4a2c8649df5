"""What a fit learned besides its predictions: scales, labels' effects, and levels without weight."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from mfgp_embed.data.levels import Label
from mfgp_embed.inference.intervals import ENDS
from mfgp_embed.model.model import Model
from mfgp_embed.model.parameters import Values
from mfgp_embed.model.power import PowerMap, PowerTransform
from mfgp_embed.model.terms.nonlinear_link import LinkTerm
from mfgp_embed.model.transform import Transform
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.subspace import run_points
from mfgp_embed.surrogate.training_data import TrainingData

Reason = Literal["constant", "no weight"]

# A power is put into words if its interval leaves out 1, and it moves some value by this many standard deviations.
_NOTABLE_BEND = 0.1
# A power within this of 0, or twice this if its interval holds 0, is called the logarithm.
_NEAR_LOGARITHM = 0.05
# An input with less of the gradient's mean square than this is not worth a sentence.
_LEAST_ACTIVITY = 0.002
_MOST_NAMED = 5
_LABEL_DRAWS, _LABEL_POINTS = 4, 32
# A level is unused if the interval of its standardised weight in the top one holds zero and stays below the first size,
# or if it stays below the second, at which the level explains 2% of the variance.
_WEAK_RHO, _NEGLIGIBLE_RHO = 0.5, 0.15
# Under nonlinear links, the median standardised amplitude of every link above the level must also be below this.
_WEAK_LINK = 0.2


def _ends(draws: Tensor) -> Tensor:
    return draws.quantile(draws.new_tensor(ENDS), 0)


class Powers(NamedTuple):
    """A transform at the posterior's mean powers.

    :param notable: for each column, whether it clearly bends.
    :param near_zero: whether its power cannot be told from that of the logarithm.
    """

    map: PowerMap
    notable: list[bool]
    near_zero: list[bool]

    def words(self, column: int, name: str) -> str:
        """Such as 'the logarithm of drag'."""
        power = float(self.map.power[column])
        if not self.map.origin[column] > 0:
            return f"a Yeo-Johnson power {power:.2f} of {name}"
        return f"the logarithm of {name}" if self.near_zero[column] else f"a power {power:.2f} of {name}"


def learned_powers(transform: Transform, values: Values) -> Powers | None:
    """Under `(draws, ...)` values; `None` if the transform has no powers."""
    if not isinstance(transform, PowerTransform):
        return None
    draws = torch.atleast_2d(transform.powers(values))
    mean, (lower, upper), reference = draws.mean(0), _ends(draws), transform.reference
    at_mean = transform.at_powers(mean)
    bend = (at_mean(reference) - transform.at_powers(torch.ones_like(mean))(reference)).abs().amax(0)
    notable = ((lower > 1) | (upper < 1)) & (bend > _NOTABLE_BEND) & (transform.gain > 0)
    near_zero = mean.abs() < _NEAR_LOGARITHM * (1 + (lower * upper < 0))
    return Powers(at_mean, notable.tolist(), near_zero.tolist())


def _learned_scales(output: FittedOutput, input_names: list[str]) -> dict[str, Any]:
    """The powers of the top level and of each input, and sentences for those that matter."""
    name, activity, sentences = output.name, output.subspace.activity.mean(0), []
    own, inputs = (learned_powers(each, output.all_values) for each in (output.model.output, output.model.inputs))
    if own and own.notable[-1]:
        sentences.append(f"The fit works on {own.words(-1, name)}.")
    if inputs and output.varies:
        active = [k for k in activity.argsort(descending=True).tolist() if activity[k] >= _LEAST_ACTIVITY]
        words = [inputs.words(k, input_names[k]) for k in active if inputs.notable[k]]
        if len(words) > _MOST_NAMED + 1:
            words[_MOST_NAMED:] = [f"powers of {len(words) - _MOST_NAMED} more inputs"]
        if words:
            joined = " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))
            sentences.append(f"{name} acts like a function of {joined}.")
    powers = inputs.map.power.tolist() if inputs else [1.0] * len(input_names)
    return {
        "output_power": float(own.map.power[-1]) if own else 1.0,
        "input_powers": dict(zip(input_names, powers, strict=True)),
        "scales": sentences,
    }


def describe_output(output: FittedOutput, data: TrainingData) -> dict[str, Any]:
    """The summary's entries on the labels, the gradients and the scales.

    A label's score is its mean effect on the top level, in standard deviations of the output. The model's own scores
    would not do, since the labels' indicators may carry the effect instead. The slopes' noise is in the same unit, for
    one standard deviation of the inputs, and is `None` at a level without slopes.
    """
    runs, top, found = output.runs, output.model.num_levels - 1, dict[str, Any]()
    if (part := output.model.labels) is not None:
        few, points, scores = output.thinned(_LABEL_DRAWS), run_points(runs, _LABEL_POINTS), {}
        for column, (name, labels) in zip(part.inputs, data.categories.items(), strict=True):
            codes = part.codes[(part.columns == column) & part.seen]
            x = points.repeat(len(codes), 1, 1)
            x[..., column] = codes[:, None]
            means = few.mean(x.flatten(0, 1), top).view(len(codes), len(points)).mean(1)
            effects = (means - means.mean()) / output.scaling.scale[top]
            scores[name] = {labels[int(code)]: effect for code, effect in zip(codes, effects.tolist(), strict=True)}
        found["label_scores"] = scores
    if runs.changes is not None:
        has, noise = runs.changes.isfinite().any(1), output.all_values["gradient_noise"].median(0).values.tolist()
        by_level = [own if has[runs.levels == level].any() else None for level, own in enumerate(noise)]
        found["gradients"] = {"runs": int(has.sum()), "slopes": runs.size - len(runs), "noise": by_level}
    return found | _learned_scales(output, data.input_names)


def unused_levels(output: FittedOutput, labels: Sequence[Label]) -> list[tuple[Reason, list[Label]]]:
    """The levels that the notes name as unused, by the reason."""
    found: dict[Reason, list[Label]] = {}
    counts = output.runs.counts(len(labels))
    for level, label in enumerate(labels):
        if label in output.notes["unused_levels"]:
            found.setdefault("no weight" if counts[level] else "constant", []).append(label)
    return list(found.items())


def levels_without_weight(model: Model, values: Values) -> list[int]:
    """The cheap levels whose weight in the top one the `(draws, ...)` values cannot tell from none."""
    top = model.num_levels - 1
    if not top or model.link.fixed is not None or model.link.sloped or len(values["rho"]) == 1:
        return []
    lower, upper = _ends(model.link.weights(values, torch.full((1,), top, device=model.device), None)[:, :top, 0])
    weak = upper.maximum(-lower) < torch.where(lower * upper <= 0, _WEAK_RHO, _NEGLIGIBLE_RHO)
    if model.has(LinkTerm):
        amplitudes = values["link_amplitude"].hypot(values["interaction_amplitude"]).median(0).values
        weak &= amplitudes.flip(0).cummax(0).values.flip(0) < _WEAK_LINK
    return weak.nonzero()[:, 0].tolist()
