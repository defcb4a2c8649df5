"""`mfgp-embed calibrate`: a simulator's unknown inputs from physical tests, and what other commands do with that."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mfgp_embed.cli.analyses import SeedOption, say_frame
from mfgp_embed.cli.config import FormatSettings
from mfgp_embed.cli.flags import with_flags
from mfgp_embed.cli.folder import REPORT, DeviceOption, FolderArgument, claimed, load_model
from mfgp_embed.cli.messages import say
from mfgp_embed.cli.writing import check_replaceable
from mfgp_embed.errors import SettingsError

if TYPE_CHECKING:
    from mfgp_embed.calibration import Calibration

_FILE = "calibration.safetensors"
# What shows that a calibration wrote the file of each name.
_SIGNS = {_FILE: b"mfgp-embed calibration", "parameters.csv": b"input,estimate,", "samples.csv": b""}
_SIGNS |= {"comparison.csv": b"test,output,column,", REPORT: b"Calibration report"}


@with_flags(FormatSettings)
def calibrate(
    folder: FolderArgument,
    tests: Annotated[Path, typer.Argument(metavar="TESTS", help="Table with the known inputs and measured outputs.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder to write.", show_default=False)],
    unknown: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Input or pattern to infer.")] = None,
    priors: Annotated[Path | None, typer.Option(metavar="PATH", help="YAML file of unknowns and their priors.")] = None,
    se: Annotated[
        list[str] | None, typer.Option(metavar="OUTPUT=COLUMN", help="Standard errors: a column, a number or 1%.")
    ] = None,
    covariance: Annotated[Path | None, typer.Option(metavar="PATH", help="Table of the errors' covariance.")] = None,
    failed_value: Annotated[list[float] | None, typer.Option(metavar="NUMBER", help="Code for no value.")] = None,
    discrepancy: Annotated[bool, typer.Option(help="Allow for an error in the simulator's form.")] = True,
    seed: SeedOption = 0,
    device: DeviceOption = "cpu",
    **flags: Any,
) -> None:
    """Infer the simulator's unknown inputs from physical tests.

    Repeat --unknown for each. Without a prior, one is even over the range of the runs. The folder gets the estimates,
    the samples, each test beside its prediction, and a report. Give it to predict for predictions of reality, and to
    suggest for the simulator runs that would most narrow the unknowns.
    """
    from mfgp_embed import calibration
    from mfgp_embed.calibration.measurements import read_tests
    from mfgp_embed.report.calibration_page import write_calibration_page
    from mfgp_embed.tables import read_table, read_yaml, write_csv

    table_format = FormatSettings.check(flags).table_format
    if not (entries := dict.fromkeys(unknown or ()) | (read_yaml(priors) if priors else {})):
        raise SettingsError("Name the inputs to infer, each with --unknown NAME, or in the file of --priors.")
    check_replaceable(out, _SIGNS, ["parameters.csv"], "calibrate")
    fit = load_model(folder, device).fit_
    table = read_tests(tests, fit, failed_value=failed_value or (), **table_format)
    matrix = None if covariance is None else read_table(covariance, fit.data.output_names)
    options: dict[str, Any] = {"se": se or (), "covariance": matrix, "discrepancy": discrepancy, "random_state": seed}
    with claimed(out):
        result = calibration.calibrate(fit, table, entries, **options)
        result.save(out)
        write_csv(out / "parameters.csv", result.parameters.reset_index())
        write_csv(out / "samples.csv", result.samples)
        write_csv(out / "comparison.csv", result.tests)
        write_calibration_page(result, out / REPORT)
    say_frame(result.parameters)
    for line in ["", *map(str, result.findings), ""]:
        say(line)
    say(f"Wrote the calibration to {out}. Open {out / REPORT} to see it.")


def load_calibration(path: Path, device: str) -> "Calibration | None":
    """The calibration in a folder or in its own file, or `None` if the path names something else."""
    file = path / _FILE if path.is_dir() else path
    if not file.is_file() or _SIGNS[_FILE] not in file.read_bytes():
        return None
    from mfgp_embed.calibration import Calibration

    return Calibration.load(file, device)


def refuse_flags(**flags: Any) -> None:
    """Refuse those of a command's flags that were given, since they mean nothing for a calibration."""
    for name in filter(flags.get, flags):
        raise SettingsError(f"--{name.replace('_', '-')} cannot be used with a calibration.")
