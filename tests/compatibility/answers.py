"""Compare today's numbers with those that the release 9f97f59 recorded."""

import gzip
import json
import pickle
from fnmatch import fnmatch

import numpy as np
import pytest

from ..helpers import ROOT, SKLEARN_VERSION
from .release_9f97f59 import record

FOLDER = ROOT / "tests" / "fixtures" / "9f97f59"
ANSWERS = json.loads((FOLDER / "answers.json").read_text())
VERSIONS = json.loads((FOLDER / "versions.json").read_text())

#: Figures that a deliberate correction has moved, as "maker: question" with wildcards, and the reason for each.
#: "maker: question #3" names one of a question's figures. These apply to pickles and to fresh objects alike.
CORRECTED: dict[str, str] = {
    "effect within sites: quantiles.[sc][ti]*": "its refit takes the levels from the fixed-effects regression",
    "effect within sites: benchmark.*": "its refit takes the levels from the fixed-effects regression",
    "dask: table.survival.ci_high #3": "it is the risk ratio's limit on the side of no effect, as below",
    "effect sparse: quantiles.*": "a label and its complement get the same terms",
    "*: ratio.interval": "the limit on the side of no effect agrees with the test of the difference",
}
#: Figures that a better default has moved. A stored object must still give the recorded ones.
REFITTED: dict[str, str] = {
    "dask: table.arms.*": "the folds follow the sizes of the arms, so that their names have no say",
    "* within sites: *": "the weights balance each site, and its level comes from a fixed-effects regression",
    "policy default: [gs]*": "all rows choose a policy, and its gain and share are estimated on all rows",
}


def _minor(version):
    return version.split(".")[:2]


fits_as_recorded = pytest.mark.skipif(
    any(_minor(record.library_version(library)) != _minor(version) for library, version in VERSIONS.items()),
    reason="other versions of the libraries fit other trees and draw other folds than those recorded",
)


def skip_if_scikit_learn_cannot_reuse(name):
    """Skip an object that would read the parameters of a pickled model of scikit-learn's, where that fails."""
    if SKLEARN_VERSION >= (1, 10) and any(word in name for word in ("given models", "own pilot")):
        pytest.skip("scikit-learn 1.10 cannot read the parameters of a LogisticRegression that 1.9 pickled")


def unpickle(name):
    return pickle.loads(gzip.decompress((FOLDER / f"{name}.pickle.gz").read_bytes()))


def _tolerance(question, fresh):
    """Return the relative error that another processor may bring.

    The boosters predict in single precision, and a solver stops a little earlier or later. These limits hold with the
    vector instructions of NumPy, OpenBLAS and Numba turned off.
    """
    if question == "pseudo_outcome":  # It divides by a score, and so enlarges the score's error.
        return 1e-3
    if question.startswith("quantiles."):  # They refit, and the term search takes each label in one orientation.
        return 1e-3
    return 1e-4 if fresh else 1e-5


def assert_as_recorded(name, found, *, fresh=False, only=""):
    """Check every recorded figure of the maker `name` whose question starts with `only`."""
    exempt = CORRECTED | REFITTED if fresh else CORRECTED

    def is_exempt(label):
        return any(fnmatch(label, pattern) for pattern in exempt)

    moved = []
    for question, expected in ANSWERS[name].items():
        label = f"{name}: {question}"
        if not question.startswith(only) or is_exempt(label):
            continue
        today = found.get(question, [])
        if len(today) != len(expected):
            moved.append(f"{label} has {len(today)} figures, recorded as {len(expected)}")
            continue
        tolerance = _tolerance(question, fresh)
        agree = np.isclose(today, expected, rtol=tolerance, atol=tolerance / 10, equal_nan=True)
        differing = [k for k in np.flatnonzero(~agree) if not is_exempt(f"{label} #{k}")]
        moved += [f"{label} #{k} is {today[k]}, recorded as {expected[k]}" for k in differing[:3]]
    assert not moved, "\n".join(moved)
