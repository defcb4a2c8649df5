"""From a design space to an optimised design: the first design, running a simulator, and the loop."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from mfgp_embed.study.ask_tell import Study
    from mfgp_embed.study.first_design import design
    from mfgp_embed.study.loop import optimize, simulate
    from mfgp_embed.study.simulator import StudyError

__all__ = ["Study", "StudyError", "design", "optimize", "simulate"]

# Every run starts a process that imports this package, and must not wait for torch.
_HOMES = {
    "Study": "ask_tell",
    "StudyError": "simulator",
    "design": "first_design",
    "optimize": "loop",
    "simulate": "loop",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
