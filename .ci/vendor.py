"""Make the compressed libraries that the explorer embeds, and the file of their licences. It needs npm.

To upgrade one, change its version here and run `make vendor`. The error then gives the digest of the new package.
"""

import gzip
import hashlib
import subprocess
import tarfile
import tempfile
from importlib.resources import files
from pathlib import Path

VENDOR = Path(__file__).parents[1] / "mfgp_embed/report/explorer/vendor"
# Each package's SHA-256, and the files to take from it.
PACKAGES = {
    "d3@7.9.2": ("f0c1d2c2479907a6e3265370d0fd715f7aef0f561cdd2b415df385ba7df9d1aa", ["dist/d3.min.js", "LICENSE"]),
    "lit-html@3.3.3": ("ae004138a6327c362fee8e48db2a8ee9619a6ca3014c802857395e6ac447a0eb", ["lit-html.js", "LICENSE"]),
    "onnxruntime-web@1.31.1": (
        "bdccdb9fbb9ab537247c0c734e9b1d2b1b338b4f2a09faa58f0dc1cfa27c312c",
        ["dist/ort.wasm.bundle.min.mjs", "dist/ort-wasm-simd-threaded.wasm"],
    ),
}


def fetch(package: str, digest: str, names: list[str]) -> dict[str, bytes]:
    """Some of a package's files, by their last names."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["npm", "pack", "--silent", "--ignore-scripts", package], cwd=folder, check=True)
        [packed] = Path(folder).iterdir()
        if (found := hashlib.sha256(packed.read_bytes()).hexdigest()) != digest:
            raise SystemExit(f"{package} has the digest {found}, not {digest}.")
        with tarfile.open(packed) as archive:
            return {Path(name).name: archive.extractfile(f"package/{name}").read() for name in names}


def main() -> None:
    # onnxruntime-web's package has no licence file, so the texts come from the same project's wheel.
    runtime = b"\n".join((files("onnxruntime") / name).read_bytes() for name in ("LICENSE", "ThirdPartyNotices.txt"))
    licences = []
    for package, (digest, names) in PACKAGES.items():
        contents = fetch(package, digest, names)
        licences.append(f"==== {package} ====\n\n".encode() + contents.pop("LICENSE", runtime))
        for name, content in contents.items():
            (VENDOR / f"{name}.gz").write_bytes(gzip.compress(content, mtime=0))
    (VENDOR / "LICENSES.txt").write_bytes(b"\n".join(licences).replace(b"\r\n", b"\n"))


if __name__ == "__main__":
    main()
