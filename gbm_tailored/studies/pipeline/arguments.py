"""The options that the entry points share. Each one's type, default and description stand here, once.

An entry point takes ``**options: Unpack[SomeOptions]``, which type checkers read, and is decorated with
``@takes(SomeOptions)``, which spells the options out for `help` and `inspect.signature` and refuses any other.
A new option needs an entry here, and a line in `check_options` or a field in `Request`.
"""

import difflib
import functools
import inspect
import re
import textwrap
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ParamSpec, TypedDict, TypeVar, cast, get_args

from ..._core.types import Classifier, ColumnName, ColumnOrName, Label, Regressor, Seed, TableLike
from ...weighting.cross_fitting.folds import FoldsLike

P = ParamSpec("P")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Option:
    """An option's default, and its entry in a numpy-style docstring: the kind of value, then the description."""

    default: object
    entry: str


class StudyOptions(TypedDict, total=False):
    """What every entry point takes."""

    covariates: Annotated[
        "Iterable[ColumnName] | ColumnName | None",
        Option(
            None,
            """list of column names, optional
            By default, every column that has no other role. An empty list gives the unadjusted comparison.""",
        ),
    ]
    estimand: Annotated[
        "str",
        Option(
            "ate",
            """{"ate", "att", "atc", "ato"}
            The average effect on everyone, on the treated, on the controls, or where the arms overlap.""",
        ),
    ]
    event: Annotated[
        "Label | Iterable[Label]",
        Option(
            None,
            """label, optional
            The value of a two-valued `y` that counts as 1, such as "Yes".""",
        ),
    ]
    sample_weight: Annotated[
        "ColumnOrName | None",
        Option(
            None,
            """array or column name, optional
            Weights, used in the models and the estimates.""",
        ),
    ]
    weight_kind: Annotated[
        "str | None",
        Option(
            None,
            """{"sampling", "count"}, optional
            By default the weights are sampling weights, whose scale does not matter. A "count" says how many equal
            rows a row stands for, and gives the result of the expanded table.""",
        ),
    ]
    groups: Annotated[
        "ColumnOrName | None",
        Option(
            None,
            """array or column name, optional
            Clusters, for the standard errors and the folds. If the covariates name the clusters too, as they should
            for matched sets, the effect is estimated within clusters.""",
        ),
    ]
    propensity: Annotated[
        "ColumnOrName | TableLike | Mapping[Any, ColumnOrName] | None",
        Option(
            None,
            """array, column name or float, optional
            Known scores, in place of `propensity_model`.""",
        ),
    ]
    repeats: Annotated[
        "int",
        Option(
            1,
            """int
            The number of random splits to average over. Their variance is added to the standard error.""",
        ),
    ]
    recalibrate: Annotated[
        "bool | str",
        Option(
            "auto",
            """"auto" or bool
            Adjust the scores so that their weights balance the predicted outcomes. "auto" does so for the two
            boosted classifiers of this package, and leaves other models' scores and known scores alone.""",
        ),
    ]
    balance: Annotated[
        "bool",
        Option(
            False,
            """bool
            Tilt the scores until their weights balance the means of all covariates, as `balance_scores` does. It
            follows any trimming and recalibration, and applies to known scores too.""",
        ),
    ]
    clip: Annotated[
        "float | None",
        Option(
            None,
            """float, optional
            Move scores into ``[clip, 1 - clip]``. The ATT bounds high scores only, and the ATC low ones.""",
        ),
    ]
    progress: Annotated[
        "bool",
        Option(
            True,
            """bool
            Show a progress bar on a terminal.""",
        ),
    ]


class TwoArmOptions(TypedDict, total=False):
    """What only a study of two arms takes."""

    treated: Annotated[
        "Label",
        Option(
            None,
            """label, optional
            The value of `t` that means treated, unless `t` is 0/1 or True/False.""",
        ),
    ]
    trim: Annotated[
        "float | None",
        Option(
            None,
            """float, optional
            Leave out the rows whose scores lie beyond ``[trim, 1 - trim]``, on the sides that `clip` would bound.
            The result counts them.""",
        ),
    ]


class OutcomeOptions(TypedDict, total=False):
    """What only a study of an uncensored outcome takes."""

    missing_outcome: Annotated[
        "str",
        Option(
            "error",
            """{"error", "weight"}
            "weight" keeps the rows without an outcome, and weights the others by their chance of having one. That is
            right if, given covariates and treatment, being missing says nothing about the outcome.""",
        ),
    ]


class FoldOptions(TypedDict, total=False):
    """How the rows are split. Some entry points take these by position."""

    folds: Annotated[
        "FoldsLike",
        Option(
            5,
            """int, splitter, or list of (train, test) row positions
            A number gives shuffled folds, stratified by treatment. Dask takes only a number.""",
        ),
    ]
    random_state: Annotated[
        "Seed",
        Option(
            0,
            """int
            Seeds the folds, and every model that has no seed of its own.""",
        ),
    ]


class ScoreModelOption(TypedDict, total=False):
    """The model of the treatment. Some entry points take it by position."""

    propensity_model: Annotated[
        "Classifier | None",
        Option(
            None,
            """classifier, optional
            The default is `TailoredLGBMClassifier`, with the rule "mse" for the ATE, "att" or "atc" for those, and
            "log" for the ATO. Dask takes that or `TailoredXGBClassifier`, which is its default.""",
        ),
    ]


class MemoryOptions(TypedDict, total=False):
    """What only a study in memory takes."""

    n_jobs: Annotated[
        "int | None",
        Option(
            None,
            """int, optional
            Threads for the default models.""",
        ),
    ]


class Arguments(StudyOptions, TwoArmOptions, OutcomeOptions, FoldOptions, ScoreModelOption, MemoryOptions, total=False):
    """Every option of a call. Those that its entry point does not take have their defaults."""

    outcome_model: Annotated[
        "Regressor | None",
        Option(
            None,
            """regressor, optional
            Fitted in each arm; a classifier serves for a binary outcome. The default is a term model plus boosted
            trees.""",
        ),
    ]


def _option(name: str) -> Option:
    _, option = get_args(Arguments.__annotations__[name])
    return option


def with_defaults(options: Mapping[str, object], **positional: object) -> Arguments:
    """Return all of a call's options, given its ``**options`` and those that its entry point names itself."""
    defaults = {name: _option(name).default for name in Arguments.__annotations__}
    return cast(Arguments, {**defaults, **options, **positional})


def _keyword_parameter(name: str) -> inspect.Parameter:
    annotation, option = get_args(Arguments.__annotations__[name])
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, default=option.default, annotation=annotation.__forward_arg__)


def _docstring_entry(name: str) -> str:
    kind, _, description = inspect.cleandoc(_option(name).entry).partition("\n")
    return f"{name} : {kind}\n{textwrap.indent(description, '    ')}\n"


def _with_entries(docstring: str, names: Iterable[str]) -> str:
    """Replace a docstring's entry for ``**options`` by one for each shared option that it does not describe itself."""
    docstring = inspect.cleandoc(docstring) + "\n"
    headings = re.findall(r"^([\w, ]+) : ", docstring, re.MULTILINE)
    described = ", ".join(headings).split(", ")
    missing = [name for name in names if name in Arguments.__annotations__ and name not in described]
    entries = "".join(map(_docstring_entry, missing))
    return re.sub(r"^\*\*options\n(    .*\n)*", lambda _: entries, docstring, flags=re.MULTILINE)


def takes(options: type) -> Callable[[Callable[P, Result]], Callable[P, Result]]:
    """Return a decorator that makes the keys of the TypedDict `options` a function's keyword parameters."""

    def decorate(function: Callable[P, Result]) -> Callable[P, Result]:
        written = inspect.signature(function)
        *own, _ = written.parameters.values()
        signature = written.replace(parameters=[*own, *map(_keyword_parameter, options.__annotations__)])

        @functools.wraps(function)
        def entry_point(*args: P.args, **kwargs: P.kwargs) -> Result:
            for name in kwargs:
                if name not in signature.parameters:
                    raise _unexpected_keyword(function.__name__, name, signature.parameters)
            return function(*args, **kwargs)

        entry_point.__signature__ = signature  # type: ignore[attr-defined]
        entry_point.__doc__ = _with_entries(function.__doc__ or "", signature.parameters)
        # `Unpack` exists only for type checkers before Python 3.11, so `typing.get_type_hints` must not meet it.
        entry_point.__annotations__ = {parameter.name: parameter.annotation for parameter in own}
        entry_point.__annotations__["return"] = written.return_annotation
        return entry_point

    return decorate


def _unexpected_keyword(function: str, name: str, known: Iterable[str]) -> TypeError:
    """Return the error that Python itself gives for a keyword that a function does not take."""
    message = f"{function}() got an unexpected keyword argument {name!r}"
    for suggestion in difflib.get_close_matches(name, list(known), n=1, cutoff=0.75):
        message += f". Did you mean {suggestion!r}?"
    return TypeError(message)
