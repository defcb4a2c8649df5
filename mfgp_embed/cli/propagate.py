"""`mfgp-embed propagate`: the scatter of a saved model's outputs, from that of its inputs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from mfgp_embed.cli.analyses import LevelOption, SeedOption, read_inputs_file, say_frame, say_inputs, write_frame
from mfgp_embed.cli.config import FormatSettings
from mfgp_embed.cli.flags import with_flags
from mfgp_embed.cli.folder import DeviceOption, FolderArgument, level_index, load_model
from mfgp_embed.cli.given import GivenLevelOption, GivenOption, with_given_runs
from mfgp_embed.cli.messages import say
from mfgp_embed.cli.writing import check_csv_target
from mfgp_embed.errors import SettingsError

_LIMIT = "[NAME=]VALUE"
_MOST_POINTS_SHOWN, _MOST_SHARES_SHOWN = 9, 12


@with_flags(FormatSettings)
def propagate(
    folder: FolderArgument,
    inputs: Annotated[
        Path,
        typer.Argument(metavar="INPUTS", help="YAML file of distributions, or table of samples.", show_default=False),
    ],
    above: Annotated[
        list[str] | None, typer.Option(metavar=_LIMIT, help="Give the probability of exceeding this. Repeatable.")
    ] = None,
    below: Annotated[
        list[str] | None, typer.Option(metavar=_LIMIT, help="Give the probability of falling short of this.")
    ] = None,
    quantiles: Annotated[str, typer.Option(metavar="LIST", help="Probabilities, with commas.")] = "0.05,0.5,0.95",
    samples: Annotated[
        int | None, typer.Option(metavar="N", help="How many to draw from distributions.  [default: 100000]")
    ] = None,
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
    if samples is not None and not is_yaml:
        raise SettingsError(f"--samples is for distributions in a .yaml file. Every row of {inputs} is used.")
    if out is not None:
        check_csv_target(out)
    probabilities = [_number(word, "--quantiles") for word in quantiles.split(",")]
    model = with_given_runs(load_model(folder, device), folder, given, given_level, table_format)
    from mfgp_embed import analysis

    fit, index = model.grouped_fit_, level_index(level, model.levels_)
    schema, outputs = fit.data.schema, list(fit.columns)
    limits = {"above": _limits(above, "--above", outputs), "below": _limits(below, "--below", outputs)}
    needed = schema.needed(index)
    source: Any = read_inputs_file(inputs, fit, index) if is_yaml else read_table(inputs, needed, **table_format)
    found: list[analysis.Failure] = []
    options: dict[str, Any] = {"quantiles": probabilities, "weights": weights, "level": index, "random_state": seed}
    options |= limits | ({} if samples is None else {"samples": samples})
    table = analysis.propagate(fit, source, on_failure=found.append, **options)
    if is_yaml:
        say_inputs(source)
    hidden = {name for columns in schema.curves.values() for name in _between_shown(columns)}
    shown = table[[name not in hidden or word.startswith(tuple(limits)) for name, word in table.index]]
    words = [f"P({_limit_words(row, limits)})" if row[1].startswith(tuple(limits)) else row[1] for row in shown.index]
    say_frame(shown.reset_index().assign(statistic=words).set_index(["output", "statistic"]))
    if hidden:
        say(f"Only {_MOST_POINTS_SHOWN} points of a curve are shown. The file of --out has them all.")
    say()
    say("Each row describes the scatter that the inputs cause. The surrogate's own doubt about that figure and the")
    say("error of sampling are in its uncertainty, a standard deviation, and in its 95% interval from lower to upper.")
    for failure in found:
        for row in failure.points.index:
            say()
            say(f"The most likely failure point of {row[0]} {_limit_words(row, limits)}, and the largest shares in it:")
            say_frame(failure.by_input(row).head(_MOST_SHARES_SHOWN).round({"share": 3}))
    if out is not None:
        write_frame(out, table)


def _limit_words(row: tuple[str, str], limits: dict[str, dict[str, list[float]]]) -> str:
    name, word = row
    return f"{word} {limits[word][name][0]:g}" if word in limits else word


def _between_shown(columns: Sequence[str]) -> set[str]:
    """The columns of a curve, less some that are evenly spaced from its first to its last."""
    step = (len(columns) - 1) / (_MOST_POINTS_SHOWN - 1)
    return set(columns) - {columns[round(k * step)] for k in range(_MOST_POINTS_SHOWN)}


def _limits(words: list[str] | None, flag: str, outputs: list[str]) -> dict[str, list[float]]:
    limits: dict[str, list[float]] = {}
    for word in words or []:
        name, _, value = word.rpartition("=")
        if not name and len(outputs) > 1:
            raise SettingsError(f"The model has several outputs, so name one: {flag} {outputs[0]}={value}")
        limits.setdefault(name or outputs[0], []).append(_number(value, flag))
    return limits


def _number(word: str, flag: str) -> float:
    try:
        return float(word)
    except ValueError:
        raise SettingsError(f"{flag} needs a number, such as 0.95, not {word!r}.") from None
