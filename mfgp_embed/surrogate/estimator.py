"""The estimator that users fit, ask and save.

Its work leaves the caller's `torch.inference_mode()`: sampling and gradients need autograd, and a tensor that was made
in that mode, such as a cached factor, could never take part in autograd again.

The `to_*` methods import their adapters on first use, since each needs a library that is optional or slow to import.
"""

import copy
import os
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags, metadata_routing
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from mfgp_embed.data import arrays
from mfgp_embed.data.kinds import check_settings
from mfgp_embed.data.levels import Label, order_levels
from mfgp_embed.data.suspicions import warn_of_constant_levels
from mfgp_embed.errors import DataError, SettingsError, import_extra
from mfgp_embed.execution.tasks import Seed
from mfgp_embed.surrogate import conditioning
from mfgp_embed.surrogate.devices import resolve_device
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.formats.format_3 import describe
from mfgp_embed.surrogate.formats.storage import read_model, write_model
from mfgp_embed.surrogate.own_parts import OwnParts, checked_terms
from mfgp_embed.surrogate.parameters import Parameters, draw_seed
from mfgp_embed.surrogate.training import train
from mfgp_embed.surrogate.training_data import TrainingData

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from mfgp_embed.data.runs import CheckedRuns
    from mfgp_embed.data.table import Table
    from mfgp_embed.export.onnx.exporting import Exported

MAX_JOINT_POINTS = 10_000


class Interval(NamedTuple):
    """A prediction with the ends of its central interval."""

    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


class MultiFidelityGP(RegressorMixin, Parameters):
    """An autoregressive multi-fidelity Gaussian process on a learned orthonormal projection.

    It takes arrays, tensors and pandas objects, and all that goes in or out is in the user's own units. `level` is an
    index, 0 for the cheapest, and is the top one by default. With y of shape `(n, m)`, predictions gain an axis of m
    after that of the points, and `dim_`, `subspace_` and `rho_` are lists, with an entry for each scalar output and
    then one for each curve. docs/settings.md describes the arguments.

    :ivar dim_: the number of directions in use.
    :ivar subspace_: `(D, dim_)` orthonormal directions for raw inputs, the most important first.
    :ivar rho_: `(levels - 1,)` posterior mean of each level's slope on the one below, averaged over the runs.
    :ivar levels_: the user's labels for the levels, cheapest first.
    :ivar input_names_: a DataFrame's columns, or x0, x1 and so on.
    :ivar output_names_: a DataFrame's columns, a Series' name, y, or y0, y1 and so on.
    :ivar categories_: each labelled input's labels.
    :ivar curves_: each curve's columns, by its pattern.

    Example::

        model = MultiFidelityGP().fit(X, y, fidelity=levels)
        mean, sd = model.predict(X_new, return_std=True)
    """

    __metadata_request__fit: ClassVar = dict.fromkeys(("fidelity", "categorical", "y_se", "gradients", "curves"), True)
    __metadata_request__fit |= dict.fromkeys(("checkpoint", "resume", "start_from"), metadata_routing.UNUSED)
    __metadata_request__score: ClassVar = {"fidelity": True}

    _fit: Fit
    _whole: Fit | None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        if torch.is_inference_mode_enabled():
            with torch.inference_mode(False):
                state = copy.deepcopy(state)
        super().__setstate__(state)

    @torch.inference_mode(False)
    def fit(
        self,
        X: "ArrayLike | CheckedRuns",
        y: "ArrayLike | None" = None,
        fidelity: "ArrayLike | None" = None,
        *,
        categorical: Sequence[str | int] | None = None,
        y_se: "ArrayLike | None" = None,
        gradients: "ArrayLike | None" = None,
        curves: Sequence[str] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        resume: bool = False,
        start_from: "MultiFidelityGP | None" = None,
    ) -> Self:
        """Fit the model to runs.

        :param X: `(n, D)` array, tensor or DataFrame. A column of text holds labels. An input that is NaN in all
            the runs of a level is one that the level lacks. The result of `read_runs` stands for all the data.
        :param y: `(n,)` or `(n, m)`. An output uses the rows where it is not NaN.
        :param fidelity: `(n,)` numbers that ascend with cost, words such as low and high, or any labels that
            `fidelity_order` lists. Without it there is one level.
        :param categorical: inputs whose numbers are labels.
        :param y_se: the runs' standard errors, shaped like y. NaN is unknown.
        :param gradients: the derivatives of y, shaped as `predict_gradient` returns them. NaN is unknown.
        :param curves: patterns such as `"Cp@*"`, each of which makes one curve of the columns of y that it matches.
        :param checkpoint: a file to keep up to date as the fit goes.
        :param resume: go on from `checkpoint`, if it exists, to the same draws as an unbroken fit.
        :param start_from: a fit with the same columns, whose dimension and last draws replace the search for them.
        """
        settings = self._checked_settings()
        if resume and checkpoint is None:
            raise SettingsError("resume=True needs the checkpoint to resume from.")
        kinds = {"categorical": categorical, "y_se": y_se, "gradients": gradients, "curves": curves}
        runs = arrays.check_arguments(X, y, fidelity, self.fidelity_order, **kinds)
        settings = settings.model_copy(update={"log_inputs": check_settings(settings, runs)})
        warn_of_constant_levels(runs.outputs, runs.schema, runs.index)
        data = TrainingData.of(runs, resolve_device(settings.device))
        order = None if self.fidelity_order is None else order_levels(self.fidelity_order, self.fidelity_order)
        own = OwnParts(self.base_kernel, checked_terms(self.terms))
        for term in own.terms:
            describe(term)  # one that could not be saved is refused before a fit is spent on it
        if start_from is not None:
            if not isinstance(start_from, MultiFidelityGP):
                raise SettingsError("start_from must be a fitted MultiFidelityGP. Read a saved one with load().")
            if (start_from.fit_.data.input_names, start_from.output_names_) != (data.input_names, data.output_names):
                raise SettingsError("The fit to start from has other inputs or outputs, or has them in another order.")
        path = None if checkpoint is None else Path(checkpoint)
        fit = train(data, settings, own, path, resume, None if start_from is None else start_from.fit_)
        return self._hold(replace(fit, fidelity_order=order))

    def predict(
        self,
        X: "ArrayLike",
        return_std: bool = False,
        *,
        level: int | None = None,
        noise: bool = False,
        y_se: "ArrayLike | None" = None,
    ) -> Any:
        """The mean at `(p, D)` points, and with `return_std` the standard deviation too.

        :param noise: describe a new run, with its noise, rather than the function itself.
        :param y_se: the new runs' standard errors, which count with `noise`. Where they are NaN or not given, the root
            mean square of the level's runs stands in.
        """
        question = self._question(X, level, noise, y_se)
        return tuple(self._fit.moments(*question)) if return_std else self._fit.mean(*question)

    def predict_interval(
        self,
        X: "ArrayLike | Table",
        level: int | None = None,
        noise: bool = False,
        coverage: float = 0.95,
        *,
        y_se: "ArrayLike | None" = None,
    ) -> Interval:
        """The mean, the standard deviation, and the central interval of the mixture over the draws."""
        [coverage] = arrays.probabilities(coverage, "coverage", axes=0)
        ends, question = [(1 - coverage) / 2, (1 + coverage) / 2], self._question(X, level, noise, y_se)
        found = self._fit.mixed(lambda m: torch.column_stack([m.mean, m.sd, m.quantiles(ends)]), *question)
        return Interval(*np.moveaxis(found, -1, 0))

    def predict_quantiles(
        self,
        X: "ArrayLike",
        quantiles: Sequence[float],
        *,
        level: int | None = None,
        noise: bool = False,
        y_se: "ArrayLike | None" = None,
    ) -> np.ndarray:
        """`(p, q)` quantiles of the mixture over the draws."""
        probabilities = arrays.probabilities(quantiles, "quantiles")
        return self.grouped_fit_.mixed(lambda m: m.quantiles(probabilities), *self._question(X, level, noise, y_se))

    def predict_gradient(self, X: "ArrayLike", *, level: int | None = None) -> np.ndarray:
        """`(p, D)` gradient of the mean, with inputs in the order of `input_names_`. Labels and absent ones have 0."""
        return self.grouped_fit_.mean_gradient(*self._question(X, level)[:2])

    def sample_y(
        self,
        X: "ArrayLike",
        n_samples: int = 1,
        random_state: Any = 0,
        *,
        level: int | None = None,
        noise: bool = False,
        y_se: "ArrayLike | None" = None,
    ) -> np.ndarray:
        """`(p, n_samples)` samples that are joint over the points and along a curve. Outputs are independent."""
        x, index, noise, errors = self._question(X, level, noise, y_se)
        count = arrays.whole_number(n_samples, "n_samples", 1)
        if len(x) > MAX_JOINT_POINTS:
            raise DataError(f"Joint samples are limited to {MAX_JOINT_POINTS:,} points, and X has {len(x):,}.")
        seed = secrets.randbits(63) if random_state is None else draw_seed(random_state)
        generator, fit = Seed((seed, "samples")).generator(x.device), conditioning.whole(self._fit, x)
        return fit.by_output(
            lambda output, x, se: output.sample(x, index, noise, count, generator, se).flatten(0, 1), x, errors, True
        )

    @torch.inference_mode(False)
    def condition(
        self, X: "ArrayLike", y: "ArrayLike", fidelity: Any = None, *, y_se: "ArrayLike | None" = None
    ) -> Self:
        """A new model that has the same draws and knows these runs too, such as cheap runs at designs to predict.

        :param y: a DataFrame may have only some of the outputs, and NaN is unknown.
        :param fidelity: the label of the runs' level, or one for each run.
        """
        fit = conditioning.condition(self.grouped_fit_, self.grouped_fit_.later_runs(X, y, fidelity, y_se))
        return copy.copy(self)._hold(fit)

    @torch.inference_mode(False)
    def score(
        self, X: "ArrayLike", y: "ArrayLike", sample_weight: "ArrayLike | None" = None, fidelity: Any = None
    ) -> float:
        """R^2 on the rows of the top level, averaged over the outputs. Without `fidelity`, all rows count as such."""
        held = self.grouped_fit_.held_out(X, y, fidelity, any_names=True)
        arrays.warn_if_misaligned(X=X, y=y, sample_weight=sample_weight, fidelity=fidelity)
        if sample_weight is not None and np.shape(sample_weight) != (len(held.x),):
            raise DataError(f"sample_weight must have the shape ({len(held.x)},), not {np.shape(sample_weight)}.")
        values, scores, wanted = held.y.cpu().numpy(), [], held.y.isfinite().cpu().numpy()
        predicted = self._fit.mean(held.x, self._fit.top).reshape(values.shape)
        for columns in self._fit.columns.values():
            given = [column for column in columns if wanted[:, column].any()]
            full = wanted[:, given].all(1)
            weights = None if sample_weight is None else np.asarray(sample_weight)[full]
            pair = values[full][:, given], predicted[full][:, given]
            scores.append(r2_score(*pair, sample_weight=weights, multioutput="variance_weighted"))
        return float(np.mean(scores))

    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds: for each output its dimension, rho, noise and diagnostics."""
        return self.grouped_fit_.summary()

    @torch.inference_mode(False)
    def to_arviz(self, output: str | int | None = None) -> Any:
        """One output's draws, for ArviZ. `projection` is W, which acts on transformed inputs times `relevance`.

        A curve gives those of its first coefficient.
        """
        from mfgp_embed.export.inference_data import to_arviz

        return to_arviz(self.fit_, output)

    @torch.inference_mode(False)
    def to_botorch(
        self, output: str | int | None = None, *, level_column: bool = False, draws: int | None = None
    ) -> Any:
        """A BoTorch `Model` in raw units, with the mean and covariance of the mixture over the draws.

        :param output: one output; by default all of them, in order.
        :param level_column: points end in a column of level indices. Otherwise they are all at the top level.
        :param draws: mix at most this many draws, which is faster.
        """
        from mfgp_embed.export.botorch_model import BoTorchModel

        return BoTorchModel.of(self.fit_, output, bool(level_column), draws)

    def to_onnx(
        self,
        path: str | os.PathLike[str],
        *,
        level: int | None = None,
        noise: bool = False,
        mean_only: bool = False,
        draws: int | None = None,
    ) -> "Exported":
        """Write an ONNX graph from the input `x` to `mean`, `sd`, `lower` and `upper`, and return its size and error.

        Its metadata also goes to PATH.json. The graph reveals the training runs. A model that cannot be exported raises
        a `SettingsError` with the reason.

        :param mean_only: keep only `mean`, for a much smaller file.
        :param draws: mix at most this many draws, which is faster.
        """
        from mfgp_embed.export.onnx.exporting import export_onnx

        return export_onnx(self.fit_, Path(path), self.fit_.level(level), bool(noise), bool(mean_only), draws)

    def to_openmdao(
        self,
        *,
        level: int | None = None,
        sd: bool = False,
        noise: bool = False,
        vec_size: int = 1,
        units: Mapping[str, str] | None = None,
    ) -> Any:
        """An OpenMDAO `ExplicitComponent` with analytic partials.

        :param sd: add the standard deviation of each output, as NAME_sd.
        :param vec_size: the number of points that it takes at once.
        :param units: OpenMDAO's units, by the name of an input or output. The standard deviation of a temperature
            gets none, since OpenMDAO would add an offset to it.
        """
        import_extra("openmdao", "openmdao")
        from mfgp_embed.export.openmdao_component import SurrogateComponent

        return SurrogateComponent(self.fit_, level=level, sd=sd, noise=noise, vec_size=vec_size, units=units)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model atomically to one file: `path`, or model.safetensors in it if it is a folder."""
        write_model(Path(path), self.grouped_fit_)

    @classmethod
    @torch.inference_mode(False)
    def load(cls, path: str | os.PathLike[str], device: str | torch.device = "cpu", *, base_kernel: Any = None) -> Self:
        """Read a saved model, or the one in a folder that `mfgp-embed fit` wrote. No code is run.

        :param base_kernel: the GPyTorch kernels of the fit again, if it had any.
        """
        return cls.from_fit(read_model(Path(path), resolve_device(device), base_kernel))

    @classmethod
    def from_fit(cls, fit: Fit) -> Self:
        """The estimator that holds this fit, and has its settings."""
        model = cls.from_settings(fit.settings, fit.fidelity_order)
        own = {"base_kernel": fit.own.base_kernel, "terms": list(fit.own.terms) or None}
        return model.set_params(**own)._hold(fit)

    @property
    def fit_(self) -> Fit:
        """The fit, which analyses, exports and reports take."""
        check_is_fitted(self)
        self._whole = self._whole or conditioning.whole(self._fit)
        return self._whole

    @property
    def grouped_fit_(self) -> Fit:
        """The fit with any large number of further runs still apart, which is enough for predictions."""
        check_is_fitted(self)
        return self._fit

    @torch.inference_mode(False)
    def _hold(self, fit: Fit) -> Self:
        self._fit, self._whole, data = fit, None, fit.data
        self.input_names_, self.output_names_ = list(data.input_names), list(data.output_names)
        self.categories_ = copy.deepcopy(data.categories)
        self.curves_ = {curve.name: list(curve.columns) for curve in fit.curves}
        self.levels_: list[Label] = list(data.labels)
        self.n_features_in_ = len(data.input_names)
        self.__dict__.pop("feature_names_in_", None)
        if data.named:
            self.feature_names_in_ = np.array(data.input_names, dtype=object)
        each: Any = 0 if data.flat else slice(None)
        self.dim_ = [output.dim for output in fit.described][each]
        self.subspace_ = [output.raw_directions().cpu().numpy() for output in fit.described][each]
        self.rho_ = [output.rho_draws.mean((0, 1)).cpu().numpy() for output in fit.described][each]
        return self

    @torch.inference_mode(False)
    def _question(self, X: Any, level: Any, noise: bool = False, y_se: Any = None) -> tuple[Tensor, int, bool, Any]:
        """A user's points, level, noise and standard errors, checked."""
        if y_se is not None and not noise:
            raise SettingsError("y_se describes new runs, so it needs noise=True.")
        x = self.grouped_fit_.points(X, level)
        return x, self._fit.level(level), noise, self._fit.standard_errors(y_se, len(x))
