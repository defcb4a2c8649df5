"""The checkpoint: the results of every finished batch. A resumed fit replays them in place of the work."""

import re
import time
from collections import Counter
from pathlib import Path

import torch

from mfgp_embed.errors import MfgpWarning, ModelFileError, warn
from mfgp_embed.execution.tasks import Result
from mfgp_embed.files import spare_name
from mfgp_embed.tensor_files import read_tensors, write_tensors

_KIND = "mfgp-embed checkpoint"
# The whole file is rewritten each time, so writes are spaced out to take no more than this share of the fit.
_WRITING_SHARE = 0.02


class Checkpoint:
    """Each procedure's results, kept in a safetensors file. Leaving it as a context updates the file.

    :param fingerprint: of the data and settings. A file with another is refused.
    :param resume: replay the file, if there is one. Otherwise its work is kept under another name until this fit ends.
    """

    def __init__(self, path: Path, fingerprint: str, resume: bool, device: torch.device) -> None:
        self._path, self._fingerprint = path, fingerprint
        self._batches: dict[str, list[list[Result]]] = {}
        self._replayed: Counter[str] = Counter()
        self._next_write, self._unwritten = 0.0, False
        if resume and path.exists():
            self._read(device)
        else:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._set_aside()
            self.write()

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, *_: object) -> None:
        if self._unwritten:
            self._write_or_warn()
        for spare in self._spares() if kind is None else ():
            spare.unlink(missing_ok=True)

    def replay(self, procedure: str, size: int) -> list[Result] | None:
        """The results of a procedure's next batch, which has `size` tasks, if it has been run."""
        batches, number = self._batches.get(procedure, []), self._replayed[procedure]
        self._replayed[procedure] += 1
        if number >= len(batches):
            return None
        if len(batches[number]) != size:
            raise ModelFileError(f"The checkpoint {self._path} is from another fit. Fit without resuming.")
        return batches[number]

    def record(self, procedure: str, results: list[Result]) -> None:
        """Add the results of a procedure's next batch."""
        self._batches.setdefault(procedure, []).append(results)
        self._unwritten = True
        if time.monotonic() >= self._next_write:
            self._write_or_warn()

    def write(self) -> None:
        """Bring the file up to date."""
        start = time.monotonic()
        tensors = {
            f"{procedure}/{number}/{position}/{name}": value
            for procedure, batches in enumerate(self._batches.values())
            for number, results in enumerate(batches)
            for position, result in enumerate(results)
            for name, value in result.items()
        }
        sizes = [(procedure, list(map(len, batches))) for procedure, batches in self._batches.items()]
        write_tensors(self._path, _KIND, tensors, {"fingerprint": self._fingerprint, "sizes": sizes})
        self._next_write, self._unwritten = start + (time.monotonic() - start) / _WRITING_SHARE, False

    def _spares(self) -> list[Path]:
        name = re.compile(rf"{re.escape(self._path.stem)}\.replaced\d*{re.escape(self._path.suffix)}")
        return [path for path in self._path.parent.iterdir() if name.fullmatch(path.name)]

    def _set_aside(self) -> None:
        """A forgotten `resume` must not cost the hours in a checkpoint, however often it is forgotten."""
        content = self._path.read_bytes() if self._path.is_file() else b""
        if content and _KIND.encode() not in content:
            raise ModelFileError(f"{self._path} is not a checkpoint, and would be lost. Move it, or name another.")
        if b"data_offsets" in content:  # which safetensors writes for each tensor
            self._path.rename(spare_name(self._path, "replaced"))
        if spares := self._spares():
            furthest = max(spares, key=lambda path: path.stat().st_size)
            warn(
                f"{self._path.parent} holds the progress of an earlier fit, which is deleted when this one ends. To go "
                f"on with that one instead, stop this one, rename {furthest.name} to {self._path.name}, and resume.",
                MfgpWarning,
            )

    def _write_or_warn(self) -> None:
        """A disk that fills up must not end the fit that the checkpoint is there to protect."""
        try:
            self.write()
        except OSError as error:
            warn(f"The checkpoint cannot be kept up to date ({error}). The fit goes on; make room for it.", MfgpWarning)

    def _read(self, device: torch.device) -> None:
        tensors, header = read_tensors(self._path, _KIND, device)
        if header.get("fingerprint") != self._fingerprint:
            raise ModelFileError(
                f"The checkpoint {self._path} is from other data, other settings or another release. "
                "Repeat the fit as it was started, or fit without resuming."
            )
        try:
            self._batches = {name: [[{} for _ in range(size)] for size in sizes] for name, sizes in header["sizes"]}
            in_order = list(self._batches.values())
            for key, value in tensors.items():
                procedure, number, position, name = key.split("/")
                in_order[int(procedure)][int(number)][int(position)][name] = value
        except (LookupError, TypeError, ValueError) as error:
            raise ModelFileError(f"The checkpoint {self._path} is damaged. Fit without resuming.") from error
