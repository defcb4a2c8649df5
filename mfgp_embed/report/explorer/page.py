"""The explorer as one file, which holds the graphs, their runtime, the runs and the scripts."""

import base64
import gzip
import hashlib
import json
from importlib.resources import files
from pathlib import Path

import torch

from mfgp_embed.report.explorer.content import describe
from mfgp_embed.report.rendering import StrPath, check_page_target, write_page
from mfgp_embed.surrogate.fit import Fitted, fit_of

LARGEST_FACTORS = 250e6  # bytes. A browser's longest string has 2^29 characters, and the page holds them as one.


def write_explorer(model: Fitted, path: StrPath, *, draws: int | None = None) -> None:
    """Write a page on which to move the inputs and watch the predictions. It needs no network, and contains the runs.

    :param draws: mix at most this many draws. The page is then smaller and faster, and says that it is approximate.
    """
    from mfgp_embed.export.onnx.exporting import draws_of, graphs_by_level, within_size  # slow, and only for this page

    check_page_target(Path(path))
    fit, own = fit_of(model), files(__package__)
    with torch.inference_mode(False), torch.no_grad():
        few = within_size(fit, draws, LARGEST_FACTORS)
        graphs = [[_text(gzip.compress(own, 4, mtime=0)) for own in graphs_by_level(few, name)] for name in few.by_name]
        text = json.dumps(describe(fit), default=lambda each: each.tolist())
    vendor = {each.name.removesuffix(".gz"): each.read_bytes() for each in (own / "vendor").iterdir()}
    sources = {each.name: each.read_bytes() for each in own.iterdir() if each.name.endswith(".js")}
    sources |= {name: gzip.decompress(vendor[name]) for name in ("d3.min.js", "lit-html.js")}
    scripts = {name[:-3]: f"data:text/javascript;charset=utf-8;base64,{_text(sources[name])}" for name in sources}
    runtime, wasm = _text(vendor["ort.wasm.bundle.min.mjs"]), _text(vendor["ort-wasm-simd-threaded.wasm"])
    write_page(
        path,
        "explorer/page.html",
        content=json.loads(text, parse_constant=lambda _: None),  # JSON has no NaN
        draws=draws_of(few) if draws_of(few) < draws_of(fit) else None,
        d3=scripts.pop("d3.min"),
        scripts={"imports": scripts},
        licences=vendor["LICENSES.txt"].decode(),
        packed={"id": hashlib.sha256(text.encode()).hexdigest(), "graphs": graphs, "runtime": runtime, "wasm": wasm},
    )


def _text(content: bytes) -> str:
    return base64.b64encode(content).decode()
