"""The explorer as one file, which holds the graphs, their runtime, the runs and the scripts."""

import base64
import gzip
import hashlib
import json
import os
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from typing import Any

import onnx
import torch

from mfgp_embed.export.onnx.predictor import WITH_CHANCE, Predictor
from mfgp_embed.export.onnx.recording import check_size, draws_of, record, verify
from mfgp_embed.files import check_writable
from mfgp_embed.report.explorer.content import describe
from mfgp_embed.report.rendering import check_page_name, write_page
from mfgp_embed.surrogate.fit import Fit, Fitted, fit_of
from mfgp_embed.surrogate.output import check_draws

LARGEST_FACTORS = 250e6
"""Bytes of Cholesky factors. A browser's longest string has 2^29 characters, and the page holds them as one."""

_BLOCK = 9  # points that a graph takes at a time; engine.js asks for multiples of it


def write_explorer(model: Fitted, path: str | os.PathLike[str], *, draws: int | None = None) -> None:
    """Write a page on which to move the inputs and watch the predictions. It needs no network, and contains the runs.

    :param draws: mix at most this many draws. The page is then smaller and faster, and says that it is approximate.
    """
    whole = fit_of(model)
    check_draws(draws)
    check_page_name(Path(path))
    check_writable(Path(path))
    fit, own = whole if draws is None else whole.thinned(int(draws)), files(__package__)
    check_size(fit, LARGEST_FACTORS, "a page")
    with torch.inference_mode(False), torch.no_grad():
        graphs = [_graphs(fit, name) for name in fit.by_name]
        text = json.dumps(describe(whole), default=lambda each: each.tolist())
    content = json.loads(text, parse_constant=lambda _: None)  # JSON has no NaN
    vendor = {each.name.removesuffix(".gz"): each.read_bytes() for each in (own / "vendor").iterdir()}
    scripts = {each.name: _script(each.read_bytes()) for each in own.iterdir() if each.name.endswith(".js")}
    write_page(
        path,
        "explorer/page.html",
        fit=fit,
        runs=len(content["runs"]),
        content=content,
        draws=draws_of(fit) if draws_of(fit) < draws_of(whole) else None,
        scripts={"imports": {name.removesuffix(".js"): scripts[name] for name in sorted(scripts)}},
        d3=_script(gzip.decompress(vendor["d3.min.js"])),
        licences=vendor["LICENSES.txt"].decode(),
        packed={
            "id": hashlib.sha256(text.encode()).hexdigest(),
            "runtime": _text(vendor["ort.wasm.bundle.min.mjs"]),
            "wasm": _text(vendor["ort-wasm-simd-threaded.wasm"]),
            "graphs": graphs,
        },
    )


def _graphs(fit: Fit, name: str) -> dict[str, Any]:
    """One output's constants, and its operators for each level. Joined, two such messages read as one model."""
    outputs = [each for each in fit.outputs if each.name == name]
    curves = [each for each in fit.curves if each.name == name]
    alone = replace(fit, data=fit.data.with_outputs(fit.columns[name]), outputs=outputs, curves=curves)
    predictor, levels = Predictor(alone, WITH_CHANCE), []
    constants: dict[str, onnx.TensorProto] = {}
    for level, model in enumerate(record(predictor, range(fit.top + 1), [_BLOCK])):
        verify(predictor, level, model.SerializeToString())
        constants |= {each.name: each for each in model.graph.initializer}
        model.graph.ClearField("initializer")
        levels.append(_packed(model.SerializeToString()))
    shared = onnx.ModelProto(graph=onnx.GraphProto(initializer=constants.values()))
    return {"constants": _packed(shared.SerializeToString()), "levels": levels}


def _script(source: bytes) -> str:
    return f"data:text/javascript;charset=utf-8;base64,{_text(source)}"


def _packed(content: bytes) -> str:
    return _text(gzip.compress(content, 4, mtime=0))


def _text(content: bytes) -> str:
    return base64.b64encode(content).decode()
