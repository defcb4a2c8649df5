"""`mfgp-embed propagate`: the scatter of a saved model's outputs, from that of its inputs."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mfgp_embed.cli.analyses import LevelOption, SeedOption, read_inputs_file, say_frame, say_inputs, write_frame
from mfgp_embed.cli.config import FormatSettings
from mfgp_embed.cli.flags import with_flags
from mfgp_embed.cli.folder import DeviceOption, FolderArgument, level_index, load_model
from mfgp_embed.cli.given import GivenLevelOption, GivenOption, with_given_runs
from mfgp_embed.cli.messages import say
from mfgp_embed.cli.suggest_flags import number
from mfgp_embed.cli.writing import check_csv_target
from mfgp_embed.errors import SettingsError

_LimitOption = Annotated[
    list[str] | None, typer.Option(metavar="[NAME=]VALUE", help="Give the probability of passing this. Repeatable.")
]
_SAMPLES, _MOST_POINTS_SHOWN, _MOST_SHARES_SHOWN = 100_000, 9, 12


@with_flags(FormatSettings)
def propagate(
    folder: FolderArgument,
    inputs: Annotated[Path, typer.Argument(metavar="INPUTS", help="YAML file of distributions, or table of samples.")],
    above: _LimitOption = None,
    below: _LimitOption = None,
    quantiles: Annotated[str, typer.Option(metavar="LIST", help="Probabilities, with commas.")] = "0.05,0.5,0.95",
    samples: Annotated[int, typer.Option(metavar="N", help="How many to draw from distributions.")] = _SAMPLES,
    weights: Annotated[str | None, typer.Option(metavar="COLUMN", help="Column of the samples' weights.")] = None,
    given: GivenOption = None,
    given_level: GivenLevelOption = None,
    level: LevelOption = None,
    out: Annotated[Path | None, typer.Option(metavar="PATH", help="CSV file for the statistics.")] = None,
    seed: SeedOption = 0,
    device: DeviceOption = "cpu",
    **flags: Any,
) -> None:
    """Show how much the outputs scatter when the inputs do, and how likely they are to pass their limits.

    A line of the YAML file is such as `chord: {distribution: lognorm, mean: 1.2, sd: 0.01}`, with the names of
    scipy.stats, or `twist: 2.0` for an input that is fixed. An input may also take a list of values or labels, or
    probabilities as in `metal: {steel: 0.7, alloy: 0.3}`. Rank correlations are `correlations: [[chord, span, 0.3]]`.
    """
    from mfgp_embed.tables import read_table

    table_format, is_yaml = FormatSettings.check(flags).table_format, inputs.suffix.lower() in (".yaml", ".yml")
    if samples != _SAMPLES and not is_yaml:
        raise SettingsError(f"--samples is for distributions in a .yaml file. Every row of {inputs} is used.")
    if out is not None:
        check_csv_target(out)
    model = with_given_runs(load_model(folder, device), folder, given, given_level, table_format)
    from mfgp_embed import analysis

    fit, index = model.grouped_fit_, level_index(level, model.levels_)
    limits = {side: _limits(words, side, list(fit.columns)) for side, words in (("above", above), ("below", below))}
    schema, needed, found = fit.data.schema, fit.data.schema.needed(index), list[analysis.Failure]()
    source: Any = read_inputs_file(inputs, fit, index) if is_yaml else read_table(inputs, needed, **table_format)
    options: dict[str, Any] = {"samples": samples, "weights": weights, "level": index, "random_state": seed, **limits}
    shares = list(map(number, quantiles.split(",")))
    table = analysis.propagate(fit, source, quantiles=shares, on_failure=found.append, **options)
    if is_yaml:
        say_inputs(source)

    def worded(name: str, statistic: str) -> str:
        return f"{statistic} {limits[statistic][name][0]:g}" if statistic in limits else statistic

    hidden = {name for columns in schema.curves.values() for name in _between_shown(columns)}
    shown = table[[name not in hidden or word.startswith(tuple(limits)) for name, word in table.index]]
    words = [f"P({worded(*row)})" if row[1].startswith(tuple(limits)) else row[1] for row in shown.index]
    say_frame(shown.reset_index().assign(statistic=words).set_index(["output", "statistic"]))
    if hidden:
        say(f"Only {_MOST_POINTS_SHOWN} points of a curve are shown. The file of --out has them all.")
    say()
    say("Each row describes the scatter that the inputs cause. The surrogate's own doubt about that figure and the")
    say("error of sampling are in its uncertainty, a standard deviation, and in its 95% interval from lower to upper.")
    for row in found[0].points.index if found else ():
        say()
        say(f"The most likely failure point of {row[0]} {worded(*row)}, and the largest shares in it:")
        say_frame(found[0].by_input(row).head(_MOST_SHARES_SHOWN).round({"share": 3}))
    if out is not None:
        write_frame(out, table)


def _between_shown(columns: Any) -> set[str]:
    """The columns of a curve, less some that are evenly spaced from its first to its last."""
    step = (len(columns) - 1) / (_MOST_POINTS_SHOWN - 1)
    return set(columns) - {columns[round(k * step)] for k in range(_MOST_POINTS_SHOWN)}


def _limits(words: list[str] | None, side: str, outputs: list[str]) -> dict[str, list[float]]:
    limits: dict[str, list[float]] = {}
    for name, _, value in (word.rpartition("=") for word in words or []):
        if not name and len(outputs) > 1:
            raise SettingsError(f"The model has several outputs, so name one: --{side} {outputs[0]}={value}")
        limits.setdefault(name or outputs[0], []).append(number(value))
    return limits
