"""Running a calibration, and its result: the draws and findings, predictions of reality, and a file."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mfgp_embed.calibration.checks import compare, contradictions, placeholders
from mfgp_embed.calibration.findings import Finding, findings
from mfgp_embed.calibration.likelihood import InterpolatedLikelihood, Likelihood
from mfgp_embed.calibration.measurements import Measurements, known_inputs, read_measurements
from mfgp_embed.calibration.next_runs import choose_runs
from mfgp_embed.calibration.reality import Reality
from mfgp_embed.calibration.sampling import POPULATIONS, sample
from mfgp_embed.calibration.unknowns import Unknowns, read_unknowns
from mfgp_embed.data.arrays import probabilities, whole_number
from mfgp_embed.errors import ModelFileError
from mfgp_embed.inference.arviz_import import import_arviz
from mfgp_embed.next_runs.suggestion import level_costs
from mfgp_embed.surrogate.devices import resolve_device
from mfgp_embed.surrogate.estimator import Interval, MultiFidelityGP
from mfgp_embed.surrogate.fit import Fitted, fit_of
from mfgp_embed.surrogate.formats.storage import FORMAT, pack_model, unpack_model
from mfgp_embed.tensor_files import read_tensors, under, write_tensors

MOST_RUNS = 100
_KIND = "mfgp-embed calibration"
# A population has this many particles, or fewer if their covariances would have more than so many entries in all.
_PARTICLES, _FEWEST_PARTICLES, _ENTRIES = 200, 50, 2**17
_FIRST_NODES, _NODES_PER_UNKNOWN, _NEW_NODES = 64, 16, 12
_JUMPS = 4  # of the unknowns in a sweep
_MOST_OUTLIERS = 3


@dataclass(eq=False, repr=False)
class Calibration:
    """What `calibrate` returns. All is in the user's units, but for the `draws`, which are points of `likelihood`.

    :ivar tests: a row for each measured value: its `test` (the row in the table), `output` and `column`; `measured`;
        `mean`, `lower` and `upper`, as predicted without that test; the same `before_` the calibration; and whether it
        is `beyond_reach` of the simulator, or `set_aside` as an outlier.
    """

    likelihood: Likelihood
    draws: Tensor
    tests: pd.DataFrame

    @cached_property
    def model(self) -> MultiFidelityGP:
        """The surrogate of the simulator, which the tests have not changed."""
        return MultiFidelityGP.from_fit(self.likelihood.fit)

    @property
    def samples(self) -> pd.DataFrame:
        """Draws of the unknowns, with a column for each."""
        unknowns = self.likelihood.unknowns
        return pd.DataFrame(unknowns.values(self.draws).cpu().numpy(), columns=unknowns.names)

    @property
    def parameters(self) -> pd.DataFrame:
        """By unknown, the median `estimate`, the standard deviation `uncertainty`, and the 95% `lower` and `upper`."""
        samples = self.samples.rename_axis(columns="input")
        ends = {"lower": samples.quantile(0.025), "upper": samples.quantile(0.975)}
        return pd.DataFrame({"estimate": samples.median(), "uncertainty": samples.std(), **ends})

    @cached_property
    def findings(self) -> list[Finding]:
        """What the tests pin down, leave open and contradict. Each prints as a few sentences."""
        return findings(self.likelihood, self.draws, self.tests)

    def predict(self, X: Any, return_std: bool = False, *, noise: bool = False, discrepancy: bool = True) -> Any:
        """The mean of `predict_interval`, and with `return_std` its standard deviation too."""
        found = self.predict_interval(X, noise=noise, discrepancy=discrepancy)
        return found[:2] if return_std else found.mean

    @torch.inference_mode(False)
    @torch.no_grad()
    def predict_interval(
        self, X: Any, *, noise: bool = False, coverage: float = 0.95, discrepancy: bool = True
    ) -> Interval:
        """Reality at a table of the known inputs, shaped as the model's predictions are.

        :param noise: describe a new test, with its noise.
        :param discrepancy: with `False`, the simulator at the calibrated unknowns.
        """
        [coverage], fit = probabilities(coverage, "coverage", axes=0), self.likelihood.fit
        self.warn_if_unlike(x := known_inputs(X, "X", fit, self.likelihood.unknowns))
        reality = Reality(self.likelihood, self.draws, bool(discrepancy), bool(noise))
        found = fit.in_order([reality.interval(name, x, coverage) for name in fit.columns])
        return Interval(*found.movedim(-1, 0).cpu().numpy())

    def warn_if_unlike(self, x: Tensor) -> None:
        """Warn if `(m, D)` coded inputs are unlike the model's runs, once each has one of the draws of the unknowns."""
        fit, unknowns = self.likelihood.fit, self.likelihood.unknowns
        values = unknowns.values(self.draws[torch.linspace(0, len(self.draws) - 1, len(x)).long()])
        x = fit.data.with_fillers(x.index_copy(1, unknowns.columns, values))
        fit.region.warn_if_unlike(x.cpu().numpy(), fit.top)

    @torch.inference_mode(False)
    @torch.no_grad()
    def suggest(
        self, count: int = 1, *, cost: Sequence[float] | None = None, level: int | None = None, random_state: Any = 0
    ) -> pd.DataFrame:
        """The simulator runs that would most narrow the unknowns, as `mfgp_embed.analysis.suggest` gives runs.

        The table's `attrs["spread_left"]` is the share of the unknowns' spread that they are expected to leave.
        """
        fit, data = self.likelihood.fit, self.likelihood.fit.data
        count, costs = whole_number(count, "count", 1, MOST_RUNS), dict(enumerate(level_costs(cost, data.labels)))
        costs = costs if level is None else {fit.level(level): costs[level]}
        x, levels, left = choose_runs(self.likelihood, self.draws, count, costs, np.random.default_rng(random_state))
        x = x.masked_fill(data.absent(x) | ~data.has[levels], torch.nan)
        runs = pd.DataFrame(x.cpu().numpy(), columns=data.input_names)
        for name, labels in data.categories.items():
            runs[name] = runs[name].map(dict(enumerate(labels)))
        if fit.top:
            taken = "fidelity" in (*data.input_names, *data.output_names)
            runs["fidelity_level" if taken else "fidelity"] = [data.labels[each] for each in levels]
        runs = runs.reindex(columns=[*runs, *data.output_names])
        runs.attrs["spread_left"] = left
        return runs

    def to_arviz(self) -> Any:
        """The unknowns, and by output the sizes of the discrepancy and the learned noise. A chain is a population."""
        likelihood, arviz, draws = self.likelihood, import_arviz(), self.samples
        for name, readings in likelihood.readings.items():
            for kind in ["noise", *["discrepancy"] * likelihood.has_discrepancy]:
                size = getattr(likelihood.sizes(self.draws, name), kind) * readings.quantity.spread
                draws[f"{kind}_sd[{name}]"] = size.cpu().numpy()
        groups = {"posterior": {name: own.to_numpy().reshape(POPULATIONS, -1) for name, own in draws.items()}}
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which holds the model too: `path`, or calibration.safetensors in it if it is a folder."""
        likelihood, (of_model, model) = self.likelihood, pack_model(self.likelihood.fit)
        parts = {"model": of_model, "unknowns": likelihood.unknowns._asdict(), "tests": likelihood.tests._asdict()}
        tensors = {f"{part}/{k}": v for part, own in parts.items() for k, v in own.items() if isinstance(v, Tensor)}
        header = {"format": FORMAT, "unknowns": likelihood.unknowns.names, "discrepancy": likelihood.has_discrepancy}
        header |= {"model": model, "tests": json.dumps(self.tests.to_dict("list"))}  # as text, since it may hold inf
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        write_tensors(_file(path), _KIND, tensors | {"draws": self.draws, "doubt": likelihood.doubt}, header)

    @classmethod
    @torch.inference_mode(False)
    def load(cls, path: str | os.PathLike[str], device: str | torch.device = "cpu", *, base_kernel: Any = None) -> Self:
        """Read a saved calibration, or the one in a folder. The arguments are those of `MultiFidelityGP.load`."""
        file, device = _file(path), resolve_device(device)
        tensors, header = read_tensors(file, _KIND, device, FORMAT)
        try:
            fit = unpack_model(file, under(tensors, "model"), header["model"], device, base_kernel)
            unknowns = Unknowns(header["unknowns"], **under(tensors, "unknowns"))
            likelihood = Likelihood(fit, unknowns, Measurements(**under(tensors, "tests")), header["discrepancy"])
            likelihood.doubt = tensors["doubt"]
            return cls(likelihood, tensors["draws"], pd.DataFrame(json.loads(header["tests"])))
        except (LookupError, TypeError) as error:
            raise ModelFileError(f"{file} does not hold a whole calibration ({error!r:.100}).") from error


@torch.inference_mode(False)
@torch.no_grad()
def calibrate(
    model: Fitted,
    tests: Any,
    unknown: str | Sequence[str] | Mapping[str, Any],
    *,
    se: str | Sequence[str] | Mapping[str, str | float] = (),
    covariance: Any = None,
    discrepancy: bool = True,
    random_state: int | np.random.Generator | None = 0,
) -> Calibration:
    """Infer a simulator's unknown inputs from physical tests, allowing for an error in its form.

    :param model: a fit to the simulator's runs, among whose inputs are the unknown ones. It is not changed.
    :param tests: a DataFrame or a file, with the known inputs and any of the model's outputs. Blanks are gaps.
    :param unknown: names, or priors by name as `propagate` takes them, with `correlations` if wanted. A prior may
        also be `(lower, upper)`. Without one, it is even over the range of the runs.
    :param se: by output or curve, the tests' standard errors: a column, a number, or a percentage such as `"1%"`.
        Noise beyond what is stated is learned.
    :param covariance: of the errors, among the measured columns within each test, or among those of all the tests,
        test by test. The columns are in the table's order, or matched by name.
    :param discrepancy: with `False`, the simulator is taken to be exact at the true values.

    Example::

        result = calibrate(model, tests, unknown=["kj", "hfilm"], se={"freq": "1%"})
    """
    fit, seed = fit_of(model), int(np.random.default_rng(random_state).integers(2**63))
    unknowns = read_unknowns(unknown, fit)
    problem = fit, unknowns, read_measurements(tests, fit, unknowns, se, covariance), bool(discrepancy)
    count, rng = len(unknowns.names), torch.Generator(fit.data.x.device).manual_seed(seed)
    fast = InterpolatedLikelihood(*problem, unknowns.prior(_FIRST_NODES + _NODES_PER_UNKNOWN * count, seed))
    size = POPULATIONS * min(max(_ENTRIES // int(fast.same_quantity.sum()), _FEWEST_PARTICLES), _PARTICLES)
    blocks, doubt = [*fast.blocks.values(), *[slice(count)] * _JUMPS], placeholders(fast)
    for _ in range(_MOST_OUTLIERS + 1):
        fast.doubt += doubt
        start = doubt.new_empty(size, fast.dimension).normal_(generator=rng)
        stages = sample(fast.log_density, lambda x: fast.add_nodes(x[: _NEW_NODES + 2 * count]), start, blocks, rng)
        if not (doubt := contradictions(fast, stages[-1][1])).any():
            break
    result = Calibration(Likelihood(*problem), stages[-1][1], compare(fast, stages))
    result.likelihood.doubt = fast.doubt
    result.warn_if_unlike(fast.tests.x)
    return result


def _file(path: str | os.PathLike[str]) -> Path:
    return Path(path) / "calibration.safetensors" if Path(path).is_dir() else Path(path)
