"""The settings that cannot go with labels, inputs that a level lacks, standard errors, gradients or curves."""

from mfgp_embed.errors import SettingsError
from mfgp_embed.settings import ModelSettings


def check_kinds(
    settings: ModelSettings, *, labels: bool, lacking: bool, errors: bool, gradients: bool, curves: bool
) -> None:
    """Refuse `settings` that cannot work with the kinds of data that the runs have."""
    kinds = {
        "labelled inputs": labels,
        "inputs that a level lacks": lacking,
        "standard errors": errors,
        "gradients": gradients,
        "a curve": curves,
    }
    classic = {
        "method='paper'": settings.method == "paper",
        "objective='restricted'": settings.objective == "restricted",
    }
    scalar = {
        "shared_projection": settings.shared_projection,
        "link='nonlinear'": settings.link == "nonlinear",
        "noise_model='heavy'": settings.noise_model == "heavy",
    }
    for kind in filter(kinds.get, kinds):
        refused = classic | (scalar if kind == "a curve" else {})
        for setting in filter(refused.get, refused):
            raise SettingsError(f"The setting {setting} cannot be used with {kind}. Leave that setting out.")
