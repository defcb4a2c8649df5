"""The estimator that users fit, ask and save.

Its work leaves the caller's `torch.inference_mode()`: sampling and gradients need autograd, and a tensor that was made
in that mode, such as a cached factor, could never take part in autograd again.
"""

import copy
import numbers
import os
import secrets
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags, metadata_routing
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from mfgp_embed.errors import DataError, SettingsError, did_you_mean, import_extra
from mfgp_embed.execution.tasks import Seed
from mfgp_embed.gp.mixture import Mixture
from mfgp_embed.surrogate import arrays, export
from mfgp_embed.surrogate.devices import resolve_device
from mfgp_embed.surrogate.formats.format_2 import describe
from mfgp_embed.surrogate.formats.storage import Saved, read_model, write_model
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.own_parts import OwnParts, checked_terms
from mfgp_embed.surrogate.parameters import Parameters, draw_seed
from mfgp_embed.surrogate.training import train
from mfgp_embed.surrogate.training_data import TrainingData
from mfgp_embed.tables.far_values import warn_of_far_values
from mfgp_embed.tables.levels import Label, index_levels, order_levels, warn_if_reversed
from mfgp_embed.tables.limits import check_levels
from mfgp_embed.tables.names import listed

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

MAX_JOINT_POINTS = 10_000


class Interval(NamedTuple):
    """A prediction with the ends of its central interval."""

    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class MultiFidelityGP(RegressorMixin, Parameters):
    """An autoregressive multi-fidelity Gaussian process on a learned orthonormal projection.

    Everything passed in or handed back is in the user's own units. `level` is an index, 0 for the cheapest, and is
    the top one by default. With y of shape `(n, m)`, predictions gain an axis of m after that of the points, and
    `dim_`, `subspace_` and `rho_` are lists of m. docs/settings.md describes the arguments.

    :ivar dim_: the number of directions in use.
    :ivar subspace_: `(D, dim_)` orthonormal directions for raw inputs, the most important first.
    :ivar rho_: `(levels - 1,)` posterior mean of each level's slope on the one below, averaged over the runs.
    :ivar levels_: the user's labels for the levels, cheapest first.
    :ivar input_names_: a DataFrame's columns, or x0, x1 and so on.
    :ivar output_names_: a DataFrame's columns, a Series' name, y, or y0, y1 and so on.

    Example::

        model = MultiFidelityGP().fit(X, y, fidelity=levels)
        mean, sd = model.predict(X_new, return_std=True)
    """

    __metadata_request__fit: ClassVar = {"fidelity": True} | dict.fromkeys(
        ("checkpoint", "resume", "start_from"), metadata_routing.UNUSED
    )
    __metadata_request__score: ClassVar = {"fidelity": True}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        if torch.is_inference_mode_enabled():
            with torch.inference_mode(False):
                state = copy.deepcopy(state)
        super().__setstate__(state)

    def fit(
        self,
        X: "ArrayLike",
        y: "ArrayLike",
        fidelity: "ArrayLike | None" = None,
        *,
        checkpoint: str | os.PathLike[str] | None = None,
        resume: bool = False,
        start_from: "MultiFidelityGP | None" = None,
    ) -> Self:
        """Fit the model to runs.

        :param X: `(n, D)` array, tensor or DataFrame.
        :param y: `(n,)` or `(n, m)`. An output uses the rows where it is not NaN.
        :param fidelity: `(n,)` numbers that ascend with cost, words such as low and high, or any labels that
            `fidelity_order` lists. Without it there is one level.
        :param checkpoint: a file to keep up to date as the fit goes.
        :param resume: go on from `checkpoint`, if it exists, to the same draws as an unbroken fit.
        :param start_from: a fit with the same columns, whose dimension and last draws replace the search for them.
        """
        settings = self._checked_settings()
        if resume and checkpoint is None:
            raise SettingsError("resume=True needs the checkpoint to resume from.")
        arrays.warn_if_misaligned(X=X, y=y, fidelity=fidelity)
        data = self._training_data(X, y, fidelity, resolve_device(settings.device))
        warn_of_far_values(data.y.cpu().numpy(), data.output_names, data.levels.cpu().numpy())
        order = None if self.fidelity_order is None else order_levels(self.fidelity_order, self.fidelity_order)
        own, earlier = OwnParts(self.base_kernel, checked_terms(self.terms)), None
        for term in own.terms:
            describe(term)  # one that could not be saved is refused before a fit is spent on it
        if start_from is not None:
            if not isinstance(start_from, MultiFidelityGP):
                raise SettingsError("start_from must be a fitted MultiFidelityGP. Read a saved one with load().")
            if (start_from._state.data.input_names, start_from.output_names_) != (data.input_names, data.output_names):
                raise SettingsError("The fit to start from has other inputs or outputs, or has them in another order.")
            earlier = start_from._state.outputs
        path = None if checkpoint is None else Path(checkpoint)
        with torch.inference_mode(False):  # as a decorator, it would come between the warnings and the caller's line
            outputs = train(data, settings, own, path, resume, earlier)
        return self._hold(Saved(settings, data, outputs, own, order))

    def predict(
        self, X: "ArrayLike", return_std: bool = False, *, level: int | None = None, noise: bool = False
    ) -> Any:
        """The mean at `(p, D)` points, and with `return_std` the standard deviation too.

        :param noise: describe a new run, with its noise, rather than the function itself.
        """
        x, index = self._points(X), self._level(level)
        if return_std:
            return tuple(np.moveaxis(self._mix(x, index, noise, lambda m: torch.stack([m.mean, m.sd], -1)), -1, 0))
        return self._by_output(lambda output: output.mean(x, index, noise))

    def predict_interval(
        self, X: "ArrayLike", level: int | None = None, noise: bool = False, coverage: float = 0.95
    ) -> Interval:
        """The mean, the standard deviation, and the central interval of the mixture over the draws."""
        x, index = self._points(X), self._level(level)
        [coverage] = arrays.probabilities(coverage, "coverage", axes=0)
        ends = [(1 - coverage) / 2, (1 + coverage) / 2]
        found = self._mix(x, index, noise, lambda m: torch.column_stack([m.mean, m.sd, m.quantiles(ends)]))
        return Interval(*np.moveaxis(found, -1, 0))

    def predict_quantiles(
        self, X: "ArrayLike", quantiles: Sequence[float], *, level: int | None = None, noise: bool = False
    ) -> np.ndarray:
        """`(p, q)` quantiles of the mixture over the draws."""
        probabilities = arrays.probabilities(quantiles, "quantiles")
        return self._mix(self._points(X), self._level(level), noise, lambda mixture: mixture.quantiles(probabilities))

    def predict_gradient(self, X: "ArrayLike", *, level: int | None = None) -> np.ndarray:
        """`(p, D)` gradient of the mean, with inputs in the order of `input_names_`."""
        x, index = self._points(X), self._level(level)
        return self._by_output(lambda output: output.mean_gradient(x, index))

    def sample_y(
        self,
        X: "ArrayLike",
        n_samples: int = 1,
        random_state: Any = 0,
        *,
        level: int | None = None,
        noise: bool = False,
    ) -> np.ndarray:
        """`(p, n_samples)` samples that are joint over the points. Outputs are sampled independently."""
        x, index = self._points(X), self._level(level)
        if not isinstance(n_samples, numbers.Integral) or n_samples < 1:
            raise SettingsError(f"n_samples must be a positive whole number, not {n_samples!r}.")
        if len(x) > MAX_JOINT_POINTS:
            raise DataError(f"Joint samples are limited to {MAX_JOINT_POINTS:,} points, and X has {len(x):,}.")
        seed = secrets.randbits(63) if random_state is None else draw_seed(random_state)
        generator = Seed((seed, "samples")).generator(x.device)
        return self._by_output(lambda output: output.sample(x, index, noise, int(n_samples), generator))

    def score(
        self,
        X: "ArrayLike",
        y: "ArrayLike",
        sample_weight: "ArrayLike | None" = None,
        fidelity: "ArrayLike | None" = None,
    ) -> float:
        """R^2 on the rows of the top level, averaged over the outputs. Without `fidelity`, all rows count as such."""
        x = self._points(X)
        arrays.warn_if_misaligned(X=X, y=y, sample_weight=sample_weight, fidelity=fidelity)
        truth = arrays.read_outputs(y, len(x))[0]
        names, values = self.output_names_, truth.values
        if truth.named and set(names) <= set(truth.names):
            values = values[:, [truth.names.index(name) for name in names]]
        if values.shape[1] != len(names):
            raise DataError(f"y has {values.shape[1]} outputs, but the model has {len(names)}.")
        top = self._level(None)
        wanted = np.isfinite(values)
        if fidelity is not None:
            wanted &= index_levels(arrays.read_labels(fidelity, len(x)), self.levels_)[:, None] == top
        if sample_weight is not None and np.shape(sample_weight) != (len(x),):
            raise DataError(f"sample_weight must have the shape ({len(x)},), not {np.shape(sample_weight)}.")
        scores = []
        for output, rows, column in zip(self._state.outputs, wanted.T, values.T, strict=True):
            if not rows.any():
                raise DataError(f"No row of {output.name!r} is at the top level, so there is nothing to score.")
            weights = None if sample_weight is None else np.asarray(sample_weight)[rows]
            with torch.inference_mode(False):
                predicted = output.mean(x[torch.tensor(rows, device=x.device)], top).cpu().numpy()
            scores.append(r2_score(column[rows], predicted, sample_weight=weights))
        return float(np.mean(scores))

    @torch.inference_mode(False)
    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds: for each output its dimension, rho, noise and diagnostics."""
        state = self._state
        counts = [state.data.levels[has].bincount(minlength=len(self.levels_)) for has in state.data.y.isfinite().T]
        outputs = {
            each.name: export.summarize(each, runs.tolist()) for each, runs in zip(state.outputs, counts, strict=True)
        }
        return copy.deepcopy({"method": state.settings.method, "levels": self.levels_, "outputs": outputs})

    @torch.inference_mode(False)
    def to_arviz(self, output: str | int | None = None) -> Any:
        """One output's draws, for ArviZ. `projection` is W, which acts on transformed inputs times `relevance`."""
        return export.to_arviz(self._output(output), self._state.data)

    @torch.inference_mode(False)
    def to_botorch(
        self, output: str | int | None = None, *, level_column: bool = False, draws: int | None = None
    ) -> Any:
        """A BoTorch `Model` in raw units, with the mean and covariance of the mixture over the draws.

        :param output: one output; by default all of them, in order.
        :param level_column: points end in a column of level indices. Otherwise they are all at the top level.
        :param draws: mix at most this many draws, which is faster.
        """
        outputs = self._state.outputs if output is None else [self._output(output)]
        import_extra("botorch", "botorch")
        from mfgp_embed.surrogate.botorch_model import BoTorchModel

        return BoTorchModel.of(outputs, bool(level_column), draws)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model atomically to one file: `path`, or model.safetensors in it if it is a folder."""
        write_model(Path(path), self._state)

    @classmethod
    @torch.inference_mode(False)
    def load(cls, path: str | os.PathLike[str], device: str | torch.device = "cpu", *, base_kernel: Any = None) -> Self:
        """Read a saved model, or the one in a folder that `mfgp-embed fit` wrote. No code is run.

        :param base_kernel: the GPyTorch kernels of the fit again, if it had any.
        """
        saved = read_model(Path(path), resolve_device(device), base_kernel)
        # A file must not be able to send a refit's data to an address of its own choosing.
        model = cls.from_settings(saved.settings, saved.fidelity_order)
        own = {"base_kernel": saved.own.base_kernel, "terms": list(saved.own.terms) or None}
        return model.set_params(**own, scheduler=None)._hold(saved)

    @property
    def _state(self) -> Saved:
        """The fit, for this package's own use."""
        check_is_fitted(self)
        return self._saved

    @torch.inference_mode(False)
    def _hold(self, saved: Saved) -> Self:
        def each(value: Callable[[FittedOutput], Any]) -> Any:
            values = [value(output) for output in saved.outputs]
            return values[0] if data.flat else values

        self._saved, data = saved, saved.data
        self.input_names_, self.output_names_ = list(data.input_names), list(data.output_names)
        self.levels_: list[Label] = list(data.labels)
        self.n_features_in_ = len(data.input_names)
        self.__dict__.pop("feature_names_in_", None)
        if data.named:
            self.feature_names_in_ = np.array(data.input_names, dtype=object)
        self.dim_ = each(lambda output: output.dim)
        self.subspace_ = each(lambda output: output.raw_directions().cpu().numpy())
        self.rho_ = each(lambda output: output.rho_draws.mean((0, 1)).cpu().numpy())
        return self

    def _training_data(self, X: Any, y: Any, fidelity: Any, device: torch.device) -> TrainingData:
        inputs = arrays.read_inputs(X)
        rows = len(inputs.values)
        outputs, flat = arrays.read_outputs(y, rows)
        labels: list[Label] = [0]
        index = np.zeros(rows, dtype=np.int64)
        if fidelity is not None:
            fidelity = arrays.read_labels(fidelity, rows)
            labels = order_levels(fidelity, self.fidelity_order)
            check_levels(len(labels))
            index = index_levels(fidelity, labels)
            warn_if_reversed(index, labels)
        x, values, levels = (_tensor(array, device) for array in (inputs.values, outputs.values, index))
        return TrainingData(x, values, levels, inputs.names, outputs.names, labels, inputs.named, flat)

    def _points(self, X: Any) -> Tensor:
        """Checked raw inputs, on the model's device."""
        data = self._state.data
        x = _tensor(arrays.read_new_inputs(X, data.input_names, data.named), data.x.device)
        self._state.outputs[0].input_scaling.warn_if_far(x, data.input_names)
        return x

    def _level(self, level: int | None) -> int:
        labels = self._state.data.labels
        if level is None:
            return len(labels) - 1
        if isinstance(level, bool) or not isinstance(level, numbers.Integral) or not 0 <= level < len(labels):
            raise SettingsError(
                f"Unknown level {level!r}: it must be an index from 0, the cheapest, to {len(labels) - 1}. "
                f"These stand for the labels {listed(labels)}."
            )
        return int(level)

    def _output(self, output: str | int | None) -> FittedOutput:
        """An output by name or position. `None` will do where there is only one."""
        outputs, names = self._state.outputs, self.output_names_
        if output is None and len(outputs) == 1:
            return outputs[0]
        if isinstance(output, str) and output in names:
            return outputs[names.index(output)]
        if isinstance(output, int | np.integer) and 0 <= output < len(outputs):
            return outputs[output]
        if output is None:
            raise SettingsError(f"Say which output is meant: {listed(names)}.")
        raise SettingsError(f"Unknown output {output!r}. The outputs are {listed(names)}.{did_you_mean(output, names)}")

    @torch.inference_mode(False)
    def _by_output(self, answer: Callable[[FittedOutput], Tensor]) -> np.ndarray:
        answers = [answer(output) for output in self._state.outputs]
        return (answers[0] if self._state.data.flat else torch.stack(answers, 1)).cpu().numpy()

    def _mix(self, x: Tensor, index: int, noise: bool, answer: Callable[[Mixture], Tensor]) -> np.ndarray:
        return self._by_output(lambda output: torch.cat([answer(each) for each in output.mixtures(x, index, noise)]))


@torch.inference_mode(False)
def _tensor(array: np.ndarray, device: torch.device) -> Tensor:
    return torch.tensor(array, device=device)
