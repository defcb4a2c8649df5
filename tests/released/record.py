"""The package's interface as lists of names, found by inspecting it and by running it on a tiny table.

`interface.json` holds that of release 0.1.0. At each release, once the test passes, record it again:

    python tests/released/record.py
"""

import inspect
import io
import json
import re
import shlex
import warnings
from contextlib import chdir, redirect_stdout
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import yaml

import mfgp_embed
from mfgp_embed import MultiFidelityGP, analysis, datasets, errors
from mfgp_embed.cli import main

RECORD = Path(__file__).with_name("interface.json")
PACKAGES = ["", ".analysis", ".cli", ".datasets", ".report", ".stiefel", ".tables"]
# Members that no page offers, and that only the package itself or torch calls.
INTERNAL = ("Kernel.kernel_values", "Kernel.extra_repr")
INPUTS = ["a", "b"]
BRIEF = {"chains": 1, "warmup": 1, "draws": 8, "n_jobs": 1}
COMMANDS = [
    "fit runs.csv --output y --test test.csv --out fit --max-dim 2 --chains 1 --warmup 1 --draws 8 --n-jobs 1",
    "predict fit new.csv --out predict.csv",
    "sensitivity fit --samples 16 --out sensitivity",
    "propagate fit new.csv --above 1 --below 0 --out propagate.csv",
    "suggest fit --count 1 --out suggest.csv",
]


def public_objects():
    """What an `__all__` or the docs offer, with the public members that this package gives each class."""
    found = {"mfgp_embed.__version__": mfgp_embed.__version__}
    for module in (import_module(f"mfgp_embed{name}") for name in PACKAGES):
        found |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    for name, value in vars(errors).items():
        if inspect.isclass(value) and issubclass(value, Exception):
            found[f"mfgp_embed.errors.{name}"] = value
    prior = "mfgp_embed.gp.langevin_prior"
    found[f"{prior}.MatrixLangevinPrior"] = import_module(prior).MatrixLangevinPrior
    for path, value in list(found.items()):
        for owner in getattr(value, "__mro__", ()):
            if owner.__module__.startswith("mfgp_embed"):
                names = [*vars(owner), *getattr(owner, "__dataclass_fields__", ())]
                found |= {f"{path}.{name}": getattr(value, name, None) for name in names if not name.startswith("_")}
    return {path: value for path, value in found.items() if not path.endswith(INTERNAL)}


def python_names():
    """Names, the bases of errors, and arguments. An argument that can be given by position is listed with that too."""
    objects = public_objects()
    options = dict.fromkeys(["relevance", "residual", "constant", "nugget"], True)
    found = {
        "names": list(objects),
        "state of the kernel": mfgp_embed.AutoregressiveMultiFidelityKernel(
            3, 2, 2, rho="linear", **options
        ).state_dict(),
        "state of the likelihood": mfgp_embed.MultiFidelityGaussianLikelihood(2).state_dict(),
    }
    for path, value in objects.items():
        if inspect.isclass(value) and issubclass(value, Exception):
            found[f"bases of {path}"] = [base.__name__ for base in value.__mro__[1:-1]]
        elif callable(value):
            arguments = inspect.signature(value).parameters.values()
            named = [each for each in arguments if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
            places = [f"{k}: {each.name}" for k, each in enumerate(named) if each.kind != each.KEYWORD_ONLY]
            found[f"arguments of {path}"] = [each.name for each in named] + places
            found[f"required by {path}"] = [each.name for each in named if each.default is each.empty]
    return found


def command(line):
    with redirect_stdout(io.StringIO()) as printed:
        assert main(shlex.split(line)) == 0, line
    return printed.getvalue()


def flags():
    """The commands, and each one's flags with the words that they take, as `--help` shows them."""
    listing = command("--help")
    names = re.findall(r"^  (\w+)  ", listing.partition("Commands:")[2], re.MULTILINE)
    found = {"commands": names}
    for name in ["", *names]:
        entries = re.findall(r"^  (-[\w-]+(?:(?:, | / )-[\w-]+)*)( \S+)?", command(f"{name} --help"), re.MULTILINE)
        spellings = [flag for entry, _ in entries for flag in re.findall(r"-[\w-]+", entry)]
        choices = [f"{entry} {word}" for entry, values in entries for word in re.findall(r"\b[a-z]\w*", values)]
        found[f"flags of {name or 'the program'}"] = spellings + choices
    return found


def keys(value, path=""):
    """The path of each key in nested JSON."""
    if isinstance(value, list):
        return [key for item in value for key in keys(item, f"{path}[]")]
    if not isinstance(value, dict):
        return []
    return [key for name, item in value.items() for key in (f"{path}/{name}", *keys(item, f"{path}/{name}"))]


def write_tables():
    """Nested levels, a failed run and an unnamed index, so that every list in the results has an entry."""
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.random((16, 2)), columns=INPUTS)
    y = np.sin(3 * x["a"]) + x["b"]
    runs = pd.concat([x[:12].assign(fidelity=0, y=y), x[:6].assign(fidelity=1, y=2 * y + 1)], ignore_index=True)
    runs.loc[11, "y"] = np.nan
    runs.to_csv("runs.csv")
    x[12:].assign(y=2 * y + 1).to_csv("test.csv", index=False)
    x[12:].to_csv("new.csv", index=False)
    return runs


def files():
    """The files that the commands write, with their keys or columns. `settings.yaml` has every key of a config."""
    given = set(Path().iterdir())
    found = {"keys of check --json": keys(json.loads(command("check runs.csv --output y --json")))}
    for line in COMMANDS:
        command(line)
    written = [path for path in Path().rglob("*") if path.is_file() and path not in given]
    found["files"] = [path.as_posix() for path in written]
    for path in written:
        if path.suffix == ".csv":
            found[f"columns of {path.as_posix()}"] = list(pd.read_csv(path))
        elif path.suffix in (".json", ".yaml"):
            found[f"keys of {path.as_posix()}"] = keys(yaml.safe_load(path.read_text(encoding="utf-8")))
    return found


def results(runs):
    """The attributes, keys, columns and ArviZ variables of what Python calls return."""
    model, test = MultiFidelityGP.load("fit"), pd.read_csv("test.csv")
    validation, directions = analysis.validate(model, test, test["y"], expensive_only=False), analysis.directions(model)
    propagated = analysis.propagate(model, test, above=1, below=0)
    tables = {"scores": validation.scores, "predictions": validation.predictions, "propagate": propagated}
    tables |= {name: getattr(directions, name) for name in ("shares", "loadings", "activity")}
    tables |= {"wing_stand_in": datasets.wing_stand_in()[0]}
    found = {
        f"columns of {name}": [*table, *(f"index {k}: {each}" for k, each in enumerate(table.index.names) if each)]
        for name, table in tables.items()
    }
    found["rows of propagate"] = list(propagated.loc["y"].index)
    found["fields of predict_interval"] = [
        f"{k}: {name}" for k, name in enumerate(model.predict_interval(test)._fields)
    ]
    found["attributes of a fit"] = [name for name in dir(model) if name.endswith("_") and not name.startswith("_")]
    variants = {
        "map": {"method": "map", "max_dim": 2, "residual": False, "relevance": False, "start": "random"},
        "paper": {"method": "paper", "dim": 1, "max_iterations": 1, "objective": "likelihood"},
        "own kernel and linear rho": {"embedding": False, "base_kernel": "matern32", "rho": "linear", "draws": 1},
    }
    fits = {
        name: MultiFidelityGP(**BRIEF | settings).fit(runs[INPUTS], runs["y"], runs["fidelity"])
        for name, settings in variants.items()
    }
    for name, fit in (fits | {"default": model}).items():
        found[f"keys of summary(), {name}"] = keys(fit.summary())
        variables = fit.to_arviz().posterior.data_vars
        found[f"ArviZ variables, {name}"] = [f"{key}({', '.join(each.dims)})" for key, each in variables.items()]
    return found


def describe(folder):
    """Sorted lists of names, by what they belong to. Files are written in `folder`."""
    with chdir(folder), warnings.catch_warnings():
        warnings.simplefilter("ignore", errors.MfgpWarning)
        runs = write_tables()
        found = python_names() | flags() | files() | results(runs)
    return {subject: sorted(set(names)) for subject, names in found.items()}


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        record = describe(scratch)
    lines = [f" {json.dumps(subject)}: {json.dumps(names)}" for subject, names in sorted(record.items())]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
