"""The validations that are kept in a fit's folder: the latest on held-out runs, and the latest cross-validation."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

from mfgp_embed.cli.folder import SUMMARY, read_summary
from mfgp_embed.cli.messages import say, tell
from mfgp_embed.cli.writing import format_json
from mfgp_embed.errors import warn
from mfgp_embed.files import write_atomically

if TYPE_CHECKING:
    from mfgp_embed.analysis import Validation
    from mfgp_embed.data.schema import HeldOut
    from mfgp_embed.surrogate.estimator import MultiFidelityGP

HELD_OUT, CROSS = "validation_test.json", "validation_cross.json"
_SUMMARISED = ["runs", "error", "rmse", "coverage"]


def save_validation(folder: Path, validation: "Validation") -> Path:
    """Replace the validation of this kind in `folder`, and return its file."""
    scores, predictions = validation.scores.reset_index().to_dict("records"), validation.predictions.to_dict("list")
    content = {"model": validation.fingerprint, "folds": validation.folds, "scores": scores, "predictions": predictions}
    path = folder / (HELD_OUT if validation.folds is None else CROSS)
    write_atomically(path, format_json(content))
    return path


def announce_refit() -> None:
    """Say why another fit begins."""
    tell("The test designs have cheap runs. Fitting again without those, to measure the error at a new design.")


def record_test(model: "MultiFidelityGP", folder: Path, held_out: "HeldOut") -> None:
    """Validate a saved fit on its test runs, add the scores to its summary, and print them."""
    from mfgp_embed.analysis.scores import SURROGATE, WITH_CHEAP_RUNS
    from mfgp_embed.analysis.validation import validate

    inputs, outputs, y_se = held_out
    validation = validate(model, inputs, outputs, y_se=y_se, expensive_only=False, on_refit=announce_refit)
    save_validation(folder, validation)
    summary, scores = read_summary(folder), validation.scores[_SUMMARISED].to_dict("index")
    for name, entry in summary["outputs"].items():
        for kind, key, where in (
            (SURROGATE, "test", " at new designs" * ((name, WITH_CHEAP_RUNS) in scores)),
            (WITH_CHEAP_RUNS, "test_given_cheap_runs", ", given cheap runs at their designs"),
        ):
            if test := scores.get((name, kind)):
                entry[key] = test
                error = f"{test['error']:.3g}".replace("nan", "undefined (the test values are all equal)")
                say(
                    f"Test of {name} on {test['runs']:,} runs{where}: error {error}, RMSE {test['rmse']:.4g}, "
                    f"coverage {test['coverage']:.2f} of the 95% interval."
                )
    write_atomically(folder / SUMMARY, format_json(summary))


def read_validations(folder: Path, model: "MultiFidelityGP", tidy: bool = False) -> list["Validation"]:
    """Return those in `folder` that belong to `model`, and warn of others. `tidy` deletes an earlier fit's instead."""
    import pandas as pd

    from mfgp_embed.analysis.scores import COLUMNS, SURROGATE, Validation, fingerprint

    found, advice = [], "so the report leaves it out. Run validate again, or delete the file."
    for path in filter(Path.exists, (folder / HELD_OUT, folder / CROSS)):
        try:
            content = json.loads(path.read_bytes())
            predictions = pd.DataFrame(content["predictions"]).astype(dict.fromkeys(COLUMNS[3:], float))
            validation = Validation(predictions, content["folds"], content["model"])
            if validation.fingerprint == fingerprint(model):
                validation.scores.loc[[(name, SURROGATE) for name in model.fit_.columns]]  # which must all be there
                found.append(validation)
            elif tidy:
                path.unlink()
            else:
                warn(f"{path} belongs to another fit, {advice}")
        except (ValueError, LookupError, TypeError, RecursionError):
            warn(f"{path} is damaged, {advice}")
    return found
