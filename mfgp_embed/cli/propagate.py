"""`mfgp-embed propagate`: the scatter of a saved model's outputs, from that of its inputs."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from mfgp_embed.cli.analyses import LevelOption, SeedOption, say_frame, write_frame
from mfgp_embed.cli.config import FormatSettings
from mfgp_embed.cli.flags import with_flags
from mfgp_embed.cli.folder import DeviceOption, FolderArgument, level_index, load_model
from mfgp_embed.cli.messages import say
from mfgp_embed.cli.writing import check_csv_target
from mfgp_embed.errors import SettingsError

_LIMIT = "[NAME=]VALUE"
_MOST_POINTS_SHOWN = 9


@with_flags(FormatSettings)
def propagate(
    folder: FolderArgument,
    inputs: Annotated[
        Path,
        typer.Argument(metavar="INPUTS", help="YAML file of distributions, or table of samples.", show_default=False),
    ],
    above: Annotated[
        list[str] | None, typer.Option(metavar=_LIMIT, help="Give the probability of exceeding this. One per output.")
    ] = None,
    below: Annotated[
        list[str] | None, typer.Option(metavar=_LIMIT, help="Give the probability of falling short of this.")
    ] = None,
    quantiles: Annotated[str, typer.Option(metavar="LIST", help="Probabilities, with commas.")] = "0.05,0.5,0.95",
    samples: Annotated[
        int | None, typer.Option(metavar="N", help="How many to draw from distributions.  [default: 100000]")
    ] = None,
    level: LevelOption = None,
    out: Annotated[Path | None, typer.Option(metavar="PATH", help="CSV file for the statistics.")] = None,
    seed: SeedOption = 0,
    device: DeviceOption = "cpu",
    **flags: Any,
) -> None:
    """Show how much the outputs scatter when the inputs do.

    A line of the YAML file is such as `chord: {distribution: norm, loc: 1.2, scale: 0.01}`, with the names of
    scipy.stats, or `twist: 2.0` for an input that is fixed. A labelled input takes a label, a list of them,
    or probabilities as in `metal: {steel: 0.7, alloy: 0.3}`.
    """
    from mfgp_embed.tables import read_table, read_yaml

    table_format, is_yaml = FormatSettings.check(flags).table_format, inputs.suffix.lower() in (".yaml", ".yml")
    if samples is not None and not is_yaml:
        raise SettingsError(f"--samples is for distributions in a .yaml file. Every row of {inputs} is used.")
    if out is not None:
        check_csv_target(out)
    probabilities = [_number(word, "--quantiles") for word in quantiles.split(",")]
    model = load_model(folder, device)
    schema, outputs, index = model.fit_.data.schema, list(model.fit_.columns), level_index(level, model.levels_)
    limits = {"above": _limits(above, "--above", outputs), "below": _limits(below, "--below", outputs)}
    from mfgp_embed import analysis

    options: dict[str, Any] = limits | ({} if samples is None else {"samples": samples})
    needed = schema.needed(index)
    table = analysis.propagate(
        model,
        read_yaml(inputs) if is_yaml else schema.read(read_table(inputs, needed, **table_format), index)[needed],
        quantiles=probabilities,
        level=index,
        random_state=seed,
        **options,
    )
    hidden = {name for columns in schema.curves.values() for name in _between_shown(columns)}
    shown = table[[name not in hidden or word in limits for name, word in table.index]]
    words = [f"P({word} {limits[word][name]:g})" if word in limits else word for name, word in shown.index]
    say_frame(shown.reset_index().assign(statistic=words).set_index(["output", "statistic"]))
    if hidden:
        say(f"Only {_MOST_POINTS_SHOWN} points of a curve are shown. The file of --out has them all.")
    say()
    say("Each row describes the scatter that the inputs cause. The surrogate's own doubt about that figure is its")
    say("uncertainty, a standard deviation, and its 95% interval from lower to upper.")
    if out is not None:
        write_frame(out, table)


def _between_shown(columns: Sequence[str]) -> set[str]:
    """The columns of a curve, less some that are evenly spaced from its first to its last."""
    step = (len(columns) - 1) / (_MOST_POINTS_SHOWN - 1)
    return set(columns) - {columns[round(k * step)] for k in range(_MOST_POINTS_SHOWN)}


def _limits(words: list[str] | None, flag: str, outputs: list[str]) -> dict[str, float]:
    limits: dict[str, float] = {}
    for word in words or []:
        name, _, value = word.rpartition("=")
        if not name and len(outputs) > 1:
            raise SettingsError(f"The model has several outputs, so name one: {flag} {outputs[0]}={value}")
        name = name or outputs[0]
        if name in limits:
            raise SettingsError(f"{flag} is given twice for {name!r}. Give one limit per output.")
        limits[name] = _number(value, flag)
    return limits


def _number(word: str, flag: str) -> float:
    try:
        return float(word)
    except ValueError:
        raise SettingsError(f"{flag} needs a number, such as 0.95, not {word!r}.") from None
