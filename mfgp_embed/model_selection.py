"""A splitter and a scorer for scikit-learn that judge a model by its top level alone."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import get_scorer
from sklearn.model_selection import BaseCrossValidator
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest

from mfgp_embed.analysis.folds import assign_folds
from mfgp_embed.data import arrays
from mfgp_embed.data.arrays import whole_number
from mfgp_embed.data.categories import label_key
from mfgp_embed.data.levels import Label, index_levels, order_levels
from mfgp_embed.errors import DataError, SettingsError

__all__ = ["TopLevelKFold", "TopLevelScorer"]


class TopLevelKFold(BaseCrossValidator):
    """Hold out each fold of the top level's runs, and train on the runs of all levels at other inputs.

    Cheap runs are never held out, so any scorer may be used. The levels arrive as `fidelity` under metadata routing,
    and otherwise as `groups`.

    :param random_state: deals the runs into folds.
    :param fidelity_order: the labels, cheapest first, as for the estimator.

    Example::

        cross_val_score(model, X, y, cv=TopLevelKFold(5), groups=levels, params={"fidelity": levels}, scoring="r2")
    """

    __metadata_request__split: ClassVar = {"groups": "fidelity"}

    def __init__(
        self, n_splits: int = 5, *, random_state: int = 0, fidelity_order: Sequence[Any] | None = None
    ) -> None:
        self.n_splits = whole_number(n_splits, "n_splits", 2)
        self.random_state = whole_number(random_state, "random_state", 0)
        self.fidelity_order = fidelity_order

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """The number of folds."""
        return self.n_splits

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The positions of each fold's training runs and held-out runs. A run with no output is never held out."""
        if groups is None:
            raise SettingsError(
                "TopLevelKFold needs each run's level. Pass groups=levels or, with metadata routing, "
                "params={'fidelity': levels}."
            )
        arrays.warn_if_misaligned(X=X, y=y, groups=groups)
        # The inputs may hold labels or gaps, so rows are compared by the rank of each cell.
        x = np.column_stack([_ranks(cells) for _, cells in pd.DataFrame(np.asarray(X)).items()])
        labels = arrays.read_labels(groups, len(x))
        lacking = pd.DataFrame(x < 0).groupby(labels, sort=False).all().any().to_numpy()
        top = _at_top(labels, order_levels(labels, self.fidelity_order))
        if y is not None:
            top &= np.isfinite(arrays.read_outputs(y, len(x))[0].values).any(1)
        fold_of = assign_folds(x, lacking, top, self.n_splits, self.random_state)
        for fold in range(self.n_splits):
            yield np.flatnonzero(fold_of != fold), np.flatnonzero(top & (fold_of == fold))


class TopLevelScorer:
    """A scikit-learn scorer, applied to the top-level rows that have a value of every output.

    Columns that no such row has, as where a curve's levels have different grids, are left out.

    :param scoring: the name of a score, or a scorer such as `make_scorer` returns.

    Example::

        with sklearn.config_context(enable_metadata_routing=True):
            cross_val_score(model, X, y, scoring=TopLevelScorer("r2"), params={"fidelity": levels})
    """

    def __init__(self, scoring: str | Callable[..., float] = "r2") -> None:
        self.scoring, self._scorer = scoring, get_scorer(scoring)

    def __repr__(self) -> str:
        return f"TopLevelScorer({self.scoring!r})"

    def __call__(self, estimator: Any, X: Any, y: Any, *, fidelity: Any = None, sample_weight: Any = None) -> float:
        """The score of a fitted `MultiFidelityGP`, or of a pipeline, search or target transform around one."""
        levels = _fitted_levels(estimator)
        if fidelity is None and len(levels) > 1:
            raise SettingsError(
                "TopLevelScorer was not given the runs' levels. Pass params={'fidelity': levels} under "
                "sklearn.config_context(enable_metadata_routing=True)."
            )
        arrays.warn_if_misaligned(X=X, y=y, fidelity=fidelity, sample_weight=sample_weight)
        known = np.isfinite(arrays.read_outputs(y, len(X))[0].values)
        if fidelity is not None:
            known &= _at_top(arrays.read_labels(fidelity, len(X)), levels)[:, None]
        columns = known.any(0)
        rows = known[:, columns].all(1) & columns.any()
        if not rows.any():
            raise DataError(f"No row to score is at the top level, {levels[-1]!r}. Split the runs with TopLevelKFold.")
        weights = {} if sample_weight is None else {"sample_weight": _take(sample_weight, rows)}
        if not columns.all():
            estimator, y = _SomeColumns(estimator, columns), np.asarray(y)[:, columns]
        return float(self._scorer(estimator, _take(X, rows), _take(y, rows), **weights))

    def get_metadata_routing(self) -> MetadataRequest:
        """Ask scikit-learn for `fidelity` and `sample_weight`."""
        request = MetadataRequest(owner=type(self).__name__)
        for name in ("fidelity", "sample_weight"):
            request.score.add_request(param=name, alias=True)
        return request


class _SomeColumns(RegressorMixin, BaseEstimator):
    """A fitted estimator that predicts only the columns at a mask."""

    def __init__(self, estimator: Any, columns: np.ndarray) -> None:
        self.estimator, self.columns = estimator, columns

    def predict(self, X: Any) -> np.ndarray:
        return np.asarray(self.estimator.predict(X))[:, self.columns]


def _ranks(cells: pd.Series) -> np.ndarray:
    """-1 for a blank cell. The spellings of a label have one rank."""
    if any(isinstance(cell, str) for cell in cells):
        cells = cells.map(lambda cell: label_key(cell) if str(cell).strip() else None, na_action="ignore")
    return pd.factorize(cells, sort=True)[0]


def _at_top(labels: np.ndarray, levels: Sequence[Label]) -> np.ndarray:
    return index_levels(labels, levels) == len(levels) - 1


def _fitted_levels(estimator: Any) -> list[Label]:
    """The model's own levels. Those of the rows to score would not do, since they may all be cheap."""
    if hasattr(estimator, "levels_"):
        return estimator.levels_
    wrapped = getattr(estimator, "regressor_", getattr(estimator, "best_estimator_", None))
    if (inner := estimator[-1] if isinstance(estimator, Pipeline) else wrapped) is None:
        raise SettingsError(f"TopLevelScorer finds no fitted MultiFidelityGP in this {type(estimator).__name__}.")
    return _fitted_levels(inner)


def _take(array: Any, rows: np.ndarray) -> Any:
    return array.loc[rows] if isinstance(array, pd.DataFrame | pd.Series) else np.asarray(array)[rows]
