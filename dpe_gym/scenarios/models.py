"""The movement, channel and arrival models that a scenario can name, and how a user's function is called."""

import contextlib
import dataclasses
import inspect
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle
import numpy as np

from dpe_gym import worlds
from dpe_gym.support import checks, files
from dpe_gym.support.checks import Floats

Function = Callable[..., Any]


class OwnModel:
    """A user's movement, channel or arrivals function. It is pickled with its scenario, for workers.

    `function` is None in the scenario of a stored agent, which has only the name. `task_scales` are then
    the scales of the agent's observations, which can no longer be worked out from the scenario's draws.
    """

    task_scales: list[float] | None = None

    def __init__(self, name: str, function: Function | None, token: str | None = None) -> None:
        self.name, self.function, self._token = name, function, token or uuid.uuid4().hex

    def __call__(self, *arguments: Any) -> Any:
        if self.function is None:
            raise LookupError(
                "only its name was stored; pass the scenario again, or register it (see --import)"
            )
        return self.function(*arguments)

    def __eq__(self, other: object) -> bool:
        """A copy from a pickle is another function object, so it is recognised by its token."""
        if isinstance(other, OwnModel):
            return self._token == other._token or self.function == other.function
        return other in (self.name, self.function) and other is not None

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        return self.name

    def __deepcopy__(self, memo: Any) -> "OwnModel":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # Plain pickle refuses lambdas, and finds no function of a notebook in another process.
        arguments = self.name, cloudpickle.dumps(self.function), self._token
        return _unpickled, arguments, {"task_scales": self.task_scales}


def _unpickled(name: str, function: bytes, token: str) -> OwnModel:
    return OwnModel(name, cloudpickle.loads(function), token)


# None for the default, the name of another built-in model, or the user's own.
Model = str | OwnModel | None


@dataclasses.dataclass(frozen=True, eq=False)
class ModelKind:
    """The models that one scenario field, such as `movement`, can name, and how they are called.

    Attributes:
        parameters: the names of a model function's parameters.
        defaults: the names of the models that the envs draw for whole batches, in compiled code.
        stream: seeds a model's generator together with the episode's key, so that the kinds draw apart.
    """

    name: str
    parameters: tuple[str, ...]
    built_in: dict[str, Function]
    defaults: tuple[str, ...]
    stream: int
    registered: dict[str, Function] = dataclasses.field(default_factory=dict)

    def register(self, name: str, function: Function) -> None:
        if not isinstance(name, str) or not name or name in (*self.built_in, *self.defaults):
            raise ValueError(f"name is {name!r}; it must be a string that no built-in {self.name} has")
        self._check_signature(name, function)
        self.registered[name] = function

    def model_of(self, given: Any) -> Model:
        """The model for a name or a function that the user gave. A name is looked up, never imported."""
        if given is None or isinstance(given, OwnModel):
            return given
        if not isinstance(given, str):
            name = self._name_of(given)
            self._check_signature(name, given)
            return self.model_of(name) if name in self.built_in else OwnModel(name, given)
        if given in self.defaults:
            return None
        if given in self.built_in:
            return given
        function = self.find(given)
        if function is None:
            known = list(dict.fromkeys([*self.defaults, *self.built_in, *self.registered]))
            try:
                checks.one_of(self.name, given, known)
            except ValueError as error:
                raise ValueError(
                    f"{error}, or a function. To name your own, call dpe_gym.register_{self.name} first; "
                    "for the dpe command, do so in a module that you give as --import"
                ) from None
        return OwnModel(given, function)

    def find(self, name: str) -> Function | None:
        """The function that is registered under this name, or whose qualified Python name it is."""
        by_own_name = {_qualified_name(function): function for function in self.registered.values()}
        return (by_own_name | self.registered).get(name)

    def as_stored(self, name: str, task_scales: list[float] | None = None) -> OwnModel:
        """A user's model from its stored name, without its function unless that is registered."""
        model = OwnModel(name, self.find(name))
        if model.function is None:
            model.task_scales = task_scales
        return model

    @contextlib.contextmanager
    def calling(self, model: Model, key: int, *arguments: Any) -> Iterator[Any]:
        """Call the model for the episode of `key`, and yield its result.

        A ValueError raised here or in the `with` block is prefixed with the model's name.
        """
        function = model if isinstance(model, OwnModel) else self.built_in[str(model)]
        where = f"the {self.name} {str(model)!r}"
        try:
            result = function(np.random.default_rng([key, self.stream]), *arguments)
        except Exception as error:
            raise ValueError(f"{where} raised {checks.cause_of(error)}") from error
        with files.located(where):
            yield result

    def _name_of(self, function: Any) -> str:
        names = [name for name, known in (self.built_in | self.registered).items() if known is function]
        return names[0] if names else _qualified_name(function)

    def _check_signature(self, name: str, function: Any) -> None:
        wanted = f"a function of ({', '.join(self.parameters)})"
        if not callable(function):
            raise ValueError(f"{self.name} is a {type(function).__name__}; it must be a name or {wanted}")
        try:
            inspect.signature(function).bind(*self.parameters)
        except TypeError as error:
            raise ValueError(f"the {self.name} {name!r} must be {wanted} ({error})") from None
        except ValueError:
            return  # compiled elsewhere, so that it shows no signature


def _qualified_name(function: Any) -> str:
    """A function's name with its module, which tells a user's copy from the built-in model."""
    function = getattr(function, "func", function)  # of a partial
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{named.__module__}.{named.__qualname__}"


def real_array(result: Any, shape: tuple[int, ...] | None = None, name: str = "its result") -> Floats:
    """What a model returned, as floats of the `shape`, if one is given. A masked entry is NaN."""
    array = np.ma.filled(result.astype(float), np.nan) if np.ma.isMaskedArray(result) else np.asarray(result)
    if array.dtype.kind not in "iuf":
        kind = array.dtype if isinstance(result, np.ndarray) else type(result).__name__
        raise ValueError(f"{name} is of type {kind}; it must be an array of real numbers")
    return (array if shape is None else checks.shaped(name, array, shape)).astype(np.float64)


MOVEMENT = ModelKind(
    "movement",
    ("rng", "scenario", "n_slots"),
    {model.__name__: model for model in (worlds.waypoints, worlds.street_grid, worlds.gauss_markov)},
    defaults=("waypoints", "traces"),
    stream=1,
)
CHANNEL = ModelKind(
    "channel",
    ("rng", "scenario", "user_position_m", "server_position_m"),
    {"path_loss": worlds.path_loss, "shadowing": worlds.shadowing},
    defaults=("path_loss",),
    stream=2,
)
ARRIVALS = ModelKind(
    "arrivals",
    ("rng", "scenario", "duration_s"),
    {"bursts": worlds.bursts, "periodic": worlds.periodic},
    defaults=("poisson",),
    stream=3,
)
MODEL_KINDS = (MOVEMENT, CHANNEL, ARRIVALS)


def register_movement(name: str, movement: Function) -> None:
    """Let scenarios, their files and the command line name `movement(rng, scenario, n_slots)`.

    It returns positions (n_slots, N, 2) in metres, with NaN while a user is absent, and draws only from
    `rng`. Registering a name again replaces its function, in scenarios that are loaded from then on.
    """
    MOVEMENT.register(name, movement)


def register_channel(name: str, channel: Function) -> None:
    """Let scenarios name `channel(rng, scenario, user_position_m, server_position_m)`.

    From users (T, N, 2) and servers (M, 2), it returns linear mean gains (T, N, M). Fading goes on top.
    """
    CHANNEL.register(name, channel)


def register_arrivals(name: str, arrivals: Function) -> None:
    """Let scenarios name `arrivals(rng, scenario, duration_s)`, which gives the tasks of one workload.

    It returns a dict with `arrival_s` and `user`, and optionally `data_bits`, `cycles_per_bit`, `utility`
    and `deadline_s`, each an array or one number. Whatever it leaves out is drawn.
    """
    ARRIVALS.register(name, arrivals)
