"""`mfgp-embed report`: the page that describes a saved model."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mfgp_embed.cli.folder import REPORT, DeviceOption, FolderArgument, load_model, read_summary
from mfgp_embed.cli.messages import explain, say
from mfgp_embed.cli.validations import read_validations, record_test
from mfgp_embed.cli.writing import PAGE_SIGN, check_replaceable
from mfgp_embed.errors import MfgpWarning, warn

if TYPE_CHECKING:
    from mfgp_embed.data.schema import HeldOut
    from mfgp_embed.surrogate.estimator import MultiFidelityGP


def report(
    folder: FolderArgument,
    out: Annotated[Path | None, typer.Option(metavar="PATH", help=f"File to write.  [default: DIR/{REPORT}]")] = None,
    device: DeviceOption = "cpu",
) -> None:
    """Write the page that describes a fit: a verdict, then plots.

    The page needs no network. Its accuracy comes from fit --test and from validate, and is estimated without them.
    """
    from mfgp_embed.report.rendering import check_page_target

    if out is not None:
        check_page_target(out)
    _write(load_model(folder, device), folder_of(folder), out)


def folder_of(path: Path) -> Path:
    """The folder of a fit that may have been named by its model's file."""
    return path.parent if path.is_file() else path


def refresh_report(model: "MultiFidelityGP", folder: Path, held_out: "HeldOut | None" = None) -> None:
    """Bring the report up to date after other work, which is already saved. A failure is therefore only a warning.

    :param held_out: test runs to validate on first.
    """
    try:
        if held_out is not None:
            record_test(model, folder, held_out)
        _write(model, folder, tidy=True)
    except (Exception, KeyboardInterrupt) as error:
        with suppress(OSError):
            if PAGE_SIGN in (folder / REPORT).read_bytes():
                (folder / REPORT).unlink()  # an earlier fit's page must not outlive a failure here
        cause = explain(error) if isinstance(error, Exception) else "interrupted"
        warn(
            f"The results are saved, but {REPORT} was not written ({cause}). Try: mfgp-embed report {folder}",
            MfgpWarning,
        )


def _write(model: "MultiFidelityGP", folder: Path, out: Path | None = None, tidy: bool = False) -> None:
    from mfgp_embed.report import write_report

    if out is None:
        check_replaceable(folder, {REPORT: PAGE_SIGN}, [REPORT], "report")
    places: dict[int, tuple[str, int]] = {}
    with suppress(OSError, ValueError, LookupError, TypeError):  # The summary may be missing, or another model's.
        saved = read_summary(folder)["outputs"]
        for name, entry in model.summary()["outputs"].items():
            if all(saved[name][key] == entry[key] for key in ("suspect_rows", "noise_sd")):
                found = [(str(run["file"]), int(run["row"])) for run in saved[name]["suspect_runs"]]
                places |= dict(zip(entry["suspect_rows"], found, strict=True))
    write_report(model, out or folder / REPORT, read_validations(folder, model, tidy), places=places)
    say(f"Wrote {out or folder / REPORT}")
