"""A finished calibration: its draws and findings, its predictions of reality, and its file."""

import os
from collections.abc import Sequence
from dataclasses import fields
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mfgp_embed.calibration.findings import Finding, findings
from mfgp_embed.calibration.likelihood import Likelihood
from mfgp_embed.calibration.measurements import Measurements, known_inputs
from mfgp_embed.calibration.next_runs import choose_runs
from mfgp_embed.calibration.reality import Reality
from mfgp_embed.calibration.unknowns import Unknowns
from mfgp_embed.data.arrays import probabilities, whole_number
from mfgp_embed.errors import ModelFileError
from mfgp_embed.execution.tasks import Seed
from mfgp_embed.inference.arviz_import import import_arviz
from mfgp_embed.next_runs.suggestion import level_costs
from mfgp_embed.surrogate.devices import resolve_device
from mfgp_embed.surrogate.estimator import Interval, MultiFidelityGP
from mfgp_embed.surrogate.formats.storage import FORMAT, pack_model, unpack_model
from mfgp_embed.surrogate.parameters import draw_seed
from mfgp_embed.tensor_files import read_tensors, under, write_tensors

FILE_NAME = "calibration.safetensors"
MOST_RUNS = 100
_KIND = "mfgp-embed calibration"
_VALUES_AT_A_TIME = 2**15


class Calibration:
    """What `calibrate` returns. All is in the user's units.

    :ivar tests: a row for each measured value: its `test` (the row in the table), `output` and `column`; `measured`;
        `mean`, `lower` and `upper`, as predicted without that test; the same `before_` the calibration; and whether it
        is `beyond_reach` of the simulator, or `set_aside` as an outlier.
    :ivar draws: `(chains, draws, dimension)` in the coordinates of `likelihood`.
    """

    def __init__(self, likelihood: Likelihood, draws: Tensor, tests: pd.DataFrame) -> None:
        self.likelihood, self.draws, self.tests = likelihood, draws, tests

    @cached_property
    def model(self) -> MultiFidelityGP:
        """The surrogate of the simulator, which the tests have not changed."""
        return MultiFidelityGP.from_fit(self.likelihood.fit)

    @property
    def samples(self) -> pd.DataFrame:
        """Draws of the unknowns, with a column for each."""
        unknowns = self.likelihood.unknowns
        values = unknowns.values(self.likelihood.unknown(self.draws)).flatten(0, 1)
        return pd.DataFrame(values.cpu().numpy(), columns=unknowns.names)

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
        x, answers = known_inputs(X, "X", fit, self.likelihood.unknowns), []
        warn_if_unlike(self.likelihood, self.draws, x)
        for name, columns in fit.columns.items():
            found = [x.new_empty(0, 4)]
            for rows in x.split(max(_VALUES_AT_A_TIME // len(columns), 1)) if len(x) else ():
                mixture = self._reality.mixture(name, rows, bool(discrepancy), bool(noise))
                ends = mixture.quantiles([(1 - coverage) / 2, (1 + coverage) / 2])
                found.append(torch.column_stack([mixture.mean, mixture.sd, ends]))
            answers.append(torch.cat(found).view(len(x), len(columns), 4))
        return Interval(*np.moveaxis(fit.in_order(answers).cpu().numpy(), -1, 0))

    @torch.inference_mode(False)
    def suggest(
        self, count: int = 1, *, cost: Sequence[float] | None = None, level: int | None = None, random_state: Any = 0
    ) -> pd.DataFrame:
        """The simulator runs that would most narrow the unknowns, as `mfgp_embed.analysis.suggest` gives runs.

        The table's `attrs["spread_left"]` is the share of the unknowns' spread that they are expected to leave.
        """
        fit, data = self.likelihood.fit, self.likelihood.fit.data
        count, costs = whole_number(count, "count", 1, MOST_RUNS), dict(enumerate(level_costs(cost, data.labels)))
        costs = costs if level is None else {fit.level(level): costs[level]}
        generator = Seed((draw_seed(random_state or 0), "runs")).generator(data.x.device)
        x, levels, left = choose_runs(self.likelihood, self.draws, count, costs, generator)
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
        likelihood, arviz = self.likelihood, import_arviz()
        posterior = {name: own.to_numpy().reshape(self.draws.shape[:2]) for name, own in self.samples.items()}
        for readings, sizes in zip(likelihood.readings, likelihood.sizes(self.draws), strict=True):
            name, spread = readings.quantity.name, readings.quantity.spread
            posterior[f"noise_sd[{name}]"] = (sizes.noise * spread).cpu().numpy()
            if likelihood.has_discrepancy:
                posterior[f"discrepancy_sd[{name}]"] = (sizes.discrepancy * spread).cpu().numpy()
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=posterior)
        return arviz.from_dict({"posterior": posterior})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, which holds the model too: `path`, or calibration.safetensors in it if it is a folder."""
        likelihood = self.likelihood
        of_model, model = pack_model(likelihood.fit)
        tensors = {"draws": self.draws, "doubt": likelihood.doubt} | {f"model/{k}": v for k, v in of_model.items()}
        for prefix, part in (("unknowns", likelihood.unknowns), ("tests", likelihood.tests)):
            values = {f"{prefix}/{each.name}": getattr(part, each.name) for each in fields(part)}
            tensors |= {name: value for name, value in values.items() if isinstance(value, Tensor)}
        header = {"unknowns": likelihood.unknowns.names, "discrepancy": likelihood.has_discrepancy, "model": model}
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        write_tensors(_file(path), _KIND, tensors, header | {"format": FORMAT, "tests": self.tests.to_dict("list")})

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
            return cls(likelihood, tensors["draws"], pd.DataFrame(header["tests"]))
        except (LookupError, TypeError) as error:
            raise ModelFileError(f"{file} does not hold a whole calibration ({error!r:.100}).") from error

    @cached_property
    def _reality(self) -> Reality:
        return Reality(self.likelihood, self.draws)


def warn_if_unlike(likelihood: Likelihood, draws: Tensor, x: Tensor) -> None:
    """Warn if `(m, D)` inputs are unlike the model's runs, once each has one of the draws of the unknowns."""
    fit, unknowns, draws = likelihood.fit, likelihood.unknowns, draws.flatten(0, 1)
    u = likelihood.unknown(draws[torch.linspace(0, len(draws) - 1, len(x)).long()])
    x = fit.data.with_fillers(x.index_copy(1, unknowns.columns, unknowns.values(u)))
    fit.region.warn_if_unlike(x.cpu().numpy(), fit.top)


def _file(path: str | os.PathLike[str]) -> Path:
    return Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
