"""A fitted model as an OpenMDAO component with analytic partials."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from openmdao.api import ExplicitComponent
from openmdao.utils.units import is_compatible, valid_units
from torch import Tensor
from torch.autograd.functional import jacobian

from mfgp_embed.data.arrays import whole_number
from mfgp_embed.errors import DataError, SettingsError, did_you_mean
from mfgp_embed.surrogate.fit import Fit

_FORBIDDEN = re.compile(r"[.*?!\[\]]")
# OpenMDAO evaluates a unit as Python, so a table's must be a plain product. It would read C and F as electrical units.
_PLAIN_UNIT = re.compile(r"(?![CF]$)[A-Za-z]+(\*\*\d)?([*/][A-Za-z]+(\*\*\d)?)*")
# Points whose standard deviations are differentiated at a time, since autograd keeps every draw's covariances.
_GRADIENT_ROWS = 64


class SurrogateComponent(ExplicitComponent):
    """Has an input for each of the model's inputs, and an output for each of its outputs and curves.

    `MultiFidelityGP.to_openmdao` makes one, and describes the arguments.

    :ivar variables: the name in OpenMDAO of each input, output and curve.
    :ivar sd_variables: the same for the standard deviations of the outputs and curves.
    """

    def __init__(
        self,
        fit: Fit,
        *,
        level: int | None = None,
        sd: bool = False,
        noise: bool = False,
        vec_size: int = 1,
        units: Mapping[str, str] | None = None,
    ) -> None:
        if noise and not sd:
            raise SettingsError("noise=True adds to the standard deviation, so it needs sd=True.")
        super().__init__()
        self._fit, self._level, self._noise = fit, fit.level(level), bool(noise)
        self._points = whole_number(vec_size, "vec_size", 1)
        data, has, names = fit.data, fit.data.schema.needed(self._level), list(fit.columns)
        self._labelled = [name for name in has if name in data.categories]
        self._numeric = [name for name in has if name not in data.categories]
        if both := [name for name in names if name in has]:
            raise SettingsError(f"An input and an output are both called {both[0]!r}. Rename one, and fit again.")
        stated = data.units | {name: data.units.get(data.output_names[own[0]], "") for name, own in data.curves.items()}
        stated = {name: unit for name, unit in stated.items() if _PLAIN_UNIT.fullmatch(unit) and valid_units(unit)}
        self._units: dict[str, str] = stated | dict(units or {})
        for name in units or ():
            if name not in (known := [*self._numeric, *names]):
                raise SettingsError(f"units has {name!r}, which is no number or curve here.{did_you_mean(name, known)}")
        taken: set[str] = set()
        self.variables = _distinct({name: _allowed(name, name in data.curves) for name in (*has, *names)}, taken)
        self.sd_variables = _distinct({name: f"{self.variables[name]}_sd" for name in names if sd}, taken)

    def setup(self) -> None:
        """Inputs start at the mean of the runs, or at their first label."""
        data, points = self._fit.data, self._points
        for name in self._numeric:
            centre = float(data.input_scaling.centre[data.input_names.index(name)])
            self.add_input(self.variables[name], np.full(points, centre), units=self._units.get(name), desc=name)
        for name in self._labelled:
            first = data.categories[name][0]
            self.add_discrete_input(self.variables[name], first if points == 1 else [first] * points, desc=name)
        for name, columns in self._fit.columns.items():
            entries = np.arange(points * len(columns))
            shape = (points, len(columns)) if name in data.curves and points > 1 else len(entries)
            unit = self._units.get(name)
            # OpenMDAO would convert a temperature's standard deviation as a temperature, with the scale's offset.
            is_temperature = unit is not None and valid_units(unit) and is_compatible(unit, "K")
            for variable, own in zip(self._results(name), (unit, None if is_temperature else unit), strict=False):
                self.add_output(variable, shape=shape, units=own, desc=name)
                for each in self._numeric:  # a point's outputs depend on its own inputs only
                    self.declare_partials(variable, self.variables[each], rows=entries, cols=entries // len(columns))

    def compute(self, inputs: Any, outputs: Any, discrete_inputs: Any = None, discrete_outputs: Any = None) -> None:
        """`predict` at the inputs."""
        fit, level, x = self._fit, self._level, self._coded(inputs, discrete_inputs)
        found = fit.moments(x, level, self._noise) if self.sd_variables else [fit.mean(x, level)]
        for name, columns in self._fit.columns.items():
            for variable, values in zip(self._results(name), found, strict=True):
                outputs[variable] = values.reshape(len(x), -1)[:, columns].reshape(outputs[variable].shape)

    def compute_partials(self, inputs: Any, partials: Any, discrete_inputs: Any = None) -> None:
        """The gradients of those predictions, by autograd."""
        names = self._fit.data.input_names
        with torch.inference_mode(False):
            x = self._coded(inputs, discrete_inputs)
            for output in self._fit.by_name.values():
                for variable, slopes in zip(self._results(output.name), self._gradients(output, x), strict=True):
                    by_entry = self._fit.data.without_absent(slopes, x).flatten(0, -2).cpu().numpy()
                    for name in self._numeric:
                        partials[variable, self.variables[name]] = by_entry[:, names.index(name)]

    def _results(self, name: str) -> list[str]:
        """The variables of an output's mean, and of any standard deviation."""
        return [own[name] for own in (self.variables, self.sd_variables) if own]

    def _coded(self, inputs: Any, discrete_inputs: Any) -> Tensor:
        columns = dict.fromkeys(self._fit.data.input_names, np.full(self._points, np.nan))
        columns |= {name: inputs[self.variables[name]].ravel() for name in self._numeric}
        for name in self._labelled:
            labels = np.asarray(discrete_inputs[self.variables[name]], dtype=object).ravel()
            if len(labels) not in (1, self._points):
                raise DataError(f"{name!r} has {len(labels)} labels. Give one, or {self._points}.")
            columns[name] = np.resize(labels, self._points)
        return self._fit.points(pd.DataFrame(columns), self._level)

    def _gradients(self, output: Any, x: Tensor) -> Iterator[Tensor]:
        """`(m, ..., D)` for each of the output's variables."""

        def of(moment: str) -> Tensor:
            def totals(rows: Tensor) -> Tensor:
                """By column. Each point's value depends on its own row alone."""
                return getattr(output.mixture(rows, self._level, self._noise), moment).view(len(rows), -1).sum(0)

            return torch.cat([jacobian(totals, rows).transpose(0, 1) for rows in x.split(_GRADIENT_ROWS)])

        yield of("mean") if self._noise else output.mean_gradient(x, self._level)
        if self.sd_variables:
            yield of("sd").nan_to_num(0.0, 0.0, 0.0)  # Zero is a minimum, where autograd gives NaN.


def _allowed(name: str, is_pattern: bool) -> str:
    """A name that OpenMDAO accepts. A curve's pattern first loses its wildcards, and any punctuation at its ends."""
    if is_pattern:
        name = re.sub(r"^[\W_]+|[\W_]+$", "", re.sub(r"[*?]", "", name)) or "curve"
    return _FORBIDDEN.sub("_", name.strip()) or "_"


def _distinct(wanted: dict[str, str], taken: set[str]) -> dict[str, str]:
    """The wanted names, with _2, _3 and so on after any that is `taken`. A name that needed no change chooses first."""
    found = {}
    for key in sorted(wanted, key=lambda key: wanted[key] != key):
        name, number = wanted[key], 1
        while name in taken:
            number += 1
            name = f"{wanted[key]}_{number}"
        found[key] = name
        taken.add(name)
    return {key: found[key] for key in wanted}
