"""The model's settings, declared once. Python arguments, flags and YAML keys all come from here."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, FiniteFloat, ValidationError, model_validator

from mfgp_embed.errors import SettingsError, did_you_mean


def _not_a_switch(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("a number is needed")
    return value


def as_list(value: object) -> Any:
    """One item may stand for a list of it."""
    return [] if value is None else value if isinstance(value, list | tuple) else [value]


def as_name(value: object) -> object:
    """A column or a sheet may be called 2024, which YAML reads as a number."""
    return str(value) if type(value) in (int, float) else value


Name = Annotated[str, BeforeValidator(as_name)]
Names = Annotated[list[Name], BeforeValidator(as_list)]
Whole = Annotated[int, BeforeValidator(_not_a_switch)]
Count = Annotated[Whole, Field(ge=1)]
Number = Annotated[FiniteFloat, BeforeValidator(_not_a_switch)]
KernelName = Literal["rbf", "matern32", "matern52", "rq"]


def _words(annotation: object) -> list[str]:
    """The literal words that a type accepts."""
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [word for part in get_args(annotation) for word in _words(part)]


class Checked(BaseModel):
    """A group of settings whose faults become one plain message."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    @classmethod
    def check(cls, values: Mapping[str, Any]) -> Self:
        """Validate `values`, or raise a `SettingsError` that names the key and the nearest valid key or word."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            raise SettingsError(cls._explain(error, values)) from None

    @classmethod
    def _explain(cls, error: ValidationError, values: Mapping[str, Any]) -> str:
        faults = sorted(error.errors(), key=lambda fault: fault["type"] not in ("extra_forbidden", "invalid_key"))
        first = faults[0]
        if not first["loc"]:
            return first["msg"].removeprefix("Value error, ")
        key = first["loc"][0]
        if key not in cls.model_fields:
            return f"Unknown setting {key!r}.{did_you_mean(key, cls.model_fields)}"
        if key not in values:
            return f"The setting {key!r} is required."
        reasons = dict.fromkeys(
            fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
            for fault in faults
            if fault["loc"][:1] == (key,)
        )
        hint = did_you_mean(values[key], _words(cls.model_fields[key].annotation))
        return f"Bad value {values[key]!r:.80} for {key!r}: {'; or '.join(reasons)}.{hint}"


class ModelSettings(Checked):
    """What model to fit and how. `MultiFidelityGP` takes these as arguments, with `seed` as `random_state`."""

    dim: Count | Literal["auto"] = Field(
        default="auto", description="Number of directions in the embedding, or 'auto'."
    )
    max_dim: Count = Field(default=4, description="Largest dimension that 'auto' tries.")
    method: Literal["mcmc", "map", "paper"] = Field(
        default="mcmc",
        description="'mcmc' averages over the posterior, 'map' is a point estimate, 'paper' is Algorithm 1.",
    )
    objective: Literal["auto", "posterior", "likelihood", "restricted"] = Field(
        default="auto",
        description="What 'map' and 'paper' fit the hyperparameters to; 'restricted' goes level by level, "
        "for nested designs.",
    )
    start: Literal["auto", "data", "random"] = Field(
        default="auto", description="Where the projection starts; 'auto' is at random for 'paper', else from the data."
    )
    effort: Literal["standard", "quick", "thorough"] = Field(
        default="standard", description="How long warm-up and draws go on where they are 'auto'."
    )
    chains: Count = Field(default=4, description="Number of Markov chains.")
    warmup: Annotated[Whole, Field(ge=0)] | Literal["auto"] = Field(
        default="auto",
        description="Sweeps per chain that tune the sampler, or 'auto' to go on until the chains have settled.",
    )
    draws: Count | Literal["auto"] = Field(
        default="auto", description="Draws kept per chain, or 'auto' to go on until the predictions have settled."
    )
    max_iterations: Count = Field(default=100, description="Most iterations of the 'paper' search at each dimension.")
    tolerance: Annotated[Number, Field(ge=0)] = Field(
        default=1e-3, description="Relative change in the Hamiltonian at which the 'paper' search stops."
    )
    embedding: bool = Field(default=True, description="Learn a projection; without it, a plain GP on all inputs.")
    relevance: bool = Field(default=True, description="Learn a scale per input.")
    residual: bool = Field(default=True, description="Add linear, quadratic and stationary terms on all inputs.")
    main_effects: bool | Literal["auto"] = Field(
        default="auto", description="Add a smooth function of each input alone, unless false."
    )
    level_relevance: bool | Literal["auto"] = Field(
        default="auto", description="Give each upper level its own scale per input, unless false."
    )
    constant: bool = Field(default=True, description="Add a constant per level.")
    base_kernel: KernelName | list[KernelName] = Field(
        default="rbf", description="Kernel on the projected inputs, for all levels or one per level."
    )
    rho: Literal["learn", "linear"] | Number | list[Number] = Field(
        default="learn",
        description="Scale from each level to the next: 'learn', 'linear' in the projected input, "
        "or fixed numbers in the output's units.",
    )
    link: Literal["auto", "linear", "nonlinear"] = Field(
        default="auto", description="How a level depends on the one below; 'auto' is nonlinear only where that pays."
    )
    output_transform: Literal["auto", "none", "log"] = Field(
        default="auto", description="Scale on which each output is modelled; 'auto' learns a power."
    )
    input_transform: Literal["auto", "none"] = Field(
        default="auto", description="Scale on which each input is modelled; 'auto' learns a power."
    )
    log_inputs: Names = Field(default=[], description="Input to take the logarithm of. Repeat it for several.")
    noise_model: Literal["auto", "gaussian", "heavy"] = Field(
        default="auto",
        description="'auto' takes runs as exact unless repeats or standard errors show noise. 'gaussian' declares "
        "noise, and 'heavy' noise with outliers.",
    )
    shared_projection: bool = Field(default=False, description="Train all outputs together on one projection.")
    subspace_guess: list[list[Number]] | None = Field(
        default=None, description="Prior guess of the leading directions, for raw inputs: one row per input."
    )
    concentration: Annotated[Number, Field(ge=0)] = Field(
        default=100.0, description="How firmly the prior holds to subspace_guess."
    )
    langevin: list[list[Number]] | None = Field(
        default=None, description="Matrix-Langevin prior's F, (inputs, dim), for standardised inputs."
    )
    device: str = Field(default="cpu", description="Torch device, such as 'cpu' or 'cuda'.")
    vectorize: bool | Literal["auto"] = Field(
        default="auto", description="Advance all chains as one batch in one process; 'auto' does so on CUDA."
    )
    n_jobs: Whole = Field(default=-1, description="Worker processes; -1 is one per core. Results do not depend on it.")
    scheduler: str | None = Field(default=None, description="Address of a Dask scheduler to send the work to.")
    seed: Annotated[Whole, Field(ge=0)] | None = Field(default=0, description="Seed of all random numbers.")
    progress: bool = Field(default=True, description="Show progress bars on a terminal.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.n_jobs == 0:
            raise ValueError("'n_jobs' cannot be 0: use 1 for no worker processes, or -1 for one per core.")
        if self.method == "mcmc" and self.objective not in ("auto", "posterior"):
            raise ValueError(f"objective={self.objective!r} needs method 'map' or 'paper'.")
        if self.subspace_guess is not None and self.langevin is not None:
            raise ValueError("Give 'subspace_guess' or 'langevin', not both.")
        if not self.embedding and (self.subspace_guess is not None or self.langevin is not None):
            raise ValueError("A prior on the projection needs embedding=True.")
        if self.output_transform == "log" and self.rho != "learn":
            raise ValueError(
                "A fixed or linear 'rho' speaks of raw outputs, so it cannot go with output_transform='log'."
            )
        if self.log_inputs and (self.subspace_guess is not None or self.langevin is not None):
            raise ValueError("A prior on the projection speaks of raw inputs, so it cannot go with 'log_inputs'.")
        if self.link == "nonlinear" and self.rho != "learn":
            raise ValueError("link='nonlinear' needs rho='learn'.")
        if self.method != "mcmc" and (self.link == "nonlinear" or self.noise_model == "heavy"):
            raise ValueError("link='nonlinear' and noise_model='heavy' need method='mcmc'.")
        return self

    def resolved(self, name: Literal["link", "output_transform", "input_transform"]) -> str:
        """That setting, where 'auto' is off for the point estimates and beside a setting that speaks of raw values."""
        raw = self.rho != "learn" or self.subspace_guess is not None or self.langevin is not None
        if getattr(self, name) == "auto" and (raw or self.method != "mcmc"):
            return "linear" if name == "link" else "none"
        return str(getattr(self, name))
