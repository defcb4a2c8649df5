"""What a study file says about a table of its runs."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mfgp_embed.settings import as_list


def settings_of_study(path: Path, given: Mapping[str, Any]) -> dict[str, Any]:
    """The settings of a fit to the study's runs, as defaults for those that the user has `given`."""
    from mfgp_embed.study.specification import Specification

    study, ignored = Specification(path), as_list(given.get("ignore"))
    model, rules = study.settings.model or {}, study.settings.conditions or {}
    names = {"input": study.space.columns, "categorical": study.space.labels, "output": study.scalars}
    return (
        {key: [name for name in own if name not in ignored] for key, own in names.items()}
        | study.settings.model_dump(include={"failed_value", "se", "gradient", "curve", "seed"})
        | {
            "log_inputs": [name for name in study.log_inputs({**model, **given}) if name not in ignored],
            "conditions": {name: rule for name, rule in rules.items() if name not in ignored},
            "fidelity_order": study.labels if study.top else None,
        }
        | model
    )
