"""Rerun the paper's experiments, and write their tables and figures.

    python experiments/paper.py                                    every configs/paper_*.yaml
    python experiments/paper.py configs/paper_example1.yaml --method paper
    python experiments/paper.py --quick                            a tiny size, to see that it all runs

Each fit is kept under the output folder, so a second run only redraws. Pass --refit after a change to the package.
"""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path

import paper_figures
import paper_tables
from paper_fits import Experiment, fit_all, load_data

from mfgp_embed.errors import ExtrapolationWarning, MfgpError, SettingsError, did_you_mean
from mfgp_embed.tables import read_yaml

ROOT = Path(__file__).resolve().parent.parent


def run(config: Path, options: argparse.Namespace) -> None:
    """Fit one experiment, print its tables, and write them and its figures."""
    experiment = Experiment.check(read_yaml(config))
    methods = {name: each for name, each in experiment.methods.items() if name in (options.method or [name])}
    if not methods:
        hint = did_you_mean(options.method[0], experiment.methods)
        raise SettingsError(f"{config} has none of the methods {options.method}.{hint}")
    experiment = experiment.model_copy(update={"methods": methods})
    name, data = config.stem.removeprefix("paper_"), load_data(experiment, options.quick)
    fits, baselines = fit_all(experiment, data, options.out / "fits", options.quick, options.refit, options.jobs)

    tables = f"## {name}\n\n{paper_tables.tables(data, fits + baselines)}\n"
    print(tables, flush=True)
    (options.out / f"{name}.md").write_text(tables, encoding="utf-8")
    folder = options.figures or options.out
    folder.mkdir(parents=True, exist_ok=True)
    for kind, figure in paper_figures.figures(data, fits, baselines):
        figure.savefig(folder / f"{name}_{kind}.png", dpi=40 if options.quick else 90)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("configs", nargs="*", type=Path, default=sorted(ROOT.glob("configs/paper_*.yaml")))
    parser.add_argument("--method", action="append", help="run only this one of a config's methods; may be repeated")
    parser.add_argument("--out", type=Path, help="folder for fits, tables and figures (default: results/paper)")
    parser.add_argument("--figures", type=Path, help="another folder for the figures")
    parser.add_argument("--quick", action="store_true", help="few runs and few iterations; the results mean nothing")
    parser.add_argument("--refit", action="store_true", help="fit again even where a fit is kept")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes (default: one per core)")
    options = parser.parse_args(arguments)
    options.out = options.out or ROOT / "results" / ("paper_quick" if options.quick else "paper")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ExtrapolationWarning)  # a few test points always lie beyond the runs
            for config in options.configs:
                run(config, options)
    except MfgpError as error:
        parser.error(str(error))


if __name__ == "__main__":
    main()
