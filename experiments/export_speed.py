"""The size, error and speed of exported ONNX files, on one thread.

Errors are the largest difference from `predict` at new points, as a share of the standard deviation of the top level's
runs. Times are processor times. By default the model is the wing stand-in's, for its lift-to-drag ratio.

    python experiments/export_speed.py [--model DIR] [--points 1000] [--draws 10]
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import onnxruntime
import pandas as pd
import torch
from printing import markdown
from speed import medians, wing_table
from threadpoolctl import threadpool_limits

from mfgp_embed import MultiFidelityGP
from mfgp_embed.errors import ConvergenceWarning
from mfgp_embed.export.onnx.exporting import spreads

HEADER = ["", "MB", "error of mean", "error of sd", "s to load", "ms for one point", "ms a point, of many"]


def timed(call: Callable[[], object]) -> tuple[object, float]:
    """The result, and the seconds that it took."""
    start = time.process_time()
    return call(), time.process_time() - start


def rows(model: MultiFidelityGP, points: int, draws: int) -> list[list[object]]:
    """One for `predict`, and one for each kind of file."""
    data = model.fit_.data
    lower, upper = (each.numpy() for each in (data.x.amin(0), data.x.amax(0)))
    x = np.random.default_rng(0).uniform(lower, upper, (points, len(lower)))
    x[:, data.labelled] = x[:, data.labelled].round()
    labels = {
        name: np.take(own, x[:, data.input_names.index(name)].astype(int)) for name, own in data.categories.items()
    }
    table, spread = pd.DataFrame(x, columns=data.input_names).assign(**labels), spreads(data, len(data.labels) - 1)
    one = medians({"one": partial(model.predict, table[:1], return_std=True)}, 3)["one"]
    expected, many = timed(partial(model.predict, table, return_std=True))
    found: list[list[object]] = [["`predict`, with sd", "", "", "", "", 1e3 * one, 1e3 * many / points]]
    settings = onnxruntime.SessionOptions()
    settings.intra_op_num_threads = 1
    kinds = {
        "default": {},
        f"`--draws {draws}`": {"draws": draws},
        "`--mean-only`": {"mean_only": True},
        f"`--mean-only --draws {draws}`": {"mean_only": True, "draws": draws},
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, options in kinds.items():
            size = model.to_onnx(path := Path(folder, "model.onnx"), **options).size
            session, load = timed(partial(onnxruntime.InferenceSession, path, settings))
            one = medians({"one": partial(session.run, None, {"x": x[:1]})}, 3)["one"]
            results, many = timed(partial(session.run, None, {"x": x}))
            errors = [f"{(np.abs(a - b) / spread).max():.1e}" for a, b in zip(results, expected, strict=False)]
            found.append([name, size / 1e6, *[*errors, ""][:2], load, 1e3 * one, 1e3 * many / points])
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", type=Path, help="a saved model, in place of a fit to the wing")
    parser.add_argument("--points", type=int, default=1000)
    parser.add_argument("--draws", type=int, default=10)
    given = parser.parse_args()
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", ConvergenceWarning)
    with threadpool_limits(1):
        model = MultiFidelityGP.load(given.model) if given.model else MultiFidelityGP(n_jobs=1).fit(*wing_table())
        print(markdown(HEADER, rows(model, given.points, given.draws)))


if __name__ == "__main__":
    main()
