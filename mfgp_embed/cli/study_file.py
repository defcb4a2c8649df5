"""What a study file says about a table of its runs. It is read here without the study's own code, which needs torch."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mfgp_embed.errors import SettingsError
from mfgp_embed.settings import ModelSettings, as_list


def settings_of_study(path: Path, given: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of a fit to the study's runs, as defaults for those that the user has `given`."""
    from mfgp_embed.data.patterns import matching
    from mfgp_embed.tables import read_yaml

    study = read_yaml(path)

    def section(key: str) -> dict[Any, Any]:
        if not isinstance(found := study.get(key) or {}, dict) or (key == "inputs" and not found):
            raise SettingsError(f"{path}: a study's {key!r} must consist of lines like `name: value`.")
        return found

    ignored, model, levels = as_list(given.get("ignore")), section("model"), list(section("levels"))
    try:
        ModelSettings.check(model)
    except SettingsError as error:
        raise SettingsError(f"{path}: Under 'model': {error}") from None
    inputs = {
        name: own if isinstance(own, dict) else {} for name, own in section("inputs").items() if name not in ignored
    }
    labelled = [name for name, own in inputs.items() if _is_labelled(own)]
    outputs = [
        name for key in ("objectives", "constraints", "estimate") for name in section(key) if name not in ignored
    ]
    chosen = {**model, **given}
    wants_raw = chosen.get("input_transform") == "none" or chosen.get("subspace_guess") or chosen.get("langevin")
    return {
        "input": list(inputs),
        "categorical": labelled,
        "conditions": {name: rule for name, rule in section("conditions").items() if name in inputs},
        "log_inputs": [] if wants_raw else [name for name, own in inputs.items() if "log" in own],
        "fidelity_order": levels if levels[1:] else None,
        "failed_value": study.get("failed_value"),
        "se": study.get("se"),
        "gradient": study.get("gradient"),
        "curve": (curves := as_list(study.get("curve"))),
        "output": [
            name for name in dict.fromkeys(outputs) if not any(name == own or matching(own, [name]) for own in curves)
        ],
        "seed": study.get("seed", 0),
    } | model


def _is_labelled(entry: Mapping[Any, Any]) -> bool:
    """Whether an input has labels to choose from, or probabilities by label."""
    has_chances = len(entry) > 1 and "distribution" not in entry
    return not {str, bool}.isdisjoint(map(type, entry if has_chances else as_list(entry.get("choices"))))
