"""Hold today's code to what 9f97f59 did. The fixtures stand for users' files and programs: never regenerate them."""

import pickle

import lightgbm
import pytest
import xgboost

import gbm_tailored as gt
from gbm_tailored.plugin.boosters.xgb import installed_version

from ..helpers import globals_named, reads_released_pickles
from .answers import FOLDER, assert_as_recorded, fits_as_recorded, skip_if_scikit_learn_cannot_reuse, unpickle
from .release_9f97f59 import makers, questions, record

# One process builds the objects and opens the pickles for all these tests.
pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.xdist_group("9f97f59")]


def names(*starts):
    return [name for name in makers.MAKERS if name.startswith(starts)]


@pytest.fixture(scope="module")
def released():
    return unpickle("objects")


@pytest.mark.parametrize("name", makers.MAKERS)
@fits_as_recorded
def test_fresh_objects_give_the_released_numbers(name):
    assert_as_recorded(name, questions.answers(name, makers.shared(name)), fresh=True)


@pytest.mark.parametrize("name", makers.MAKERS)
def test_a_new_pickle_names_no_path(name):
    """If this fails, give the class that it names a line in `_core/stored_classes.py`."""
    assert globals_named(makers.shared(name)) <= {"gbm_tailored:restore_stored"}


@pytest.mark.parametrize("name", makers.MAKERS)
@reads_released_pickles
def test_pickles_open_whole_and_survive_another_pickling(released, name):
    skip_if_scikit_learn_cannot_reuse(name)
    thing = released["asked"][name]
    assert repr(thing)
    assert globals_named(thing) <= {"gbm_tailored:restore_stored"}
    assert_as_recorded(name, questions.answers(name, pickle.loads(pickle.dumps(thing))))


@pytest.mark.parametrize("name", names("effect", "survival"))
@reads_released_pickles
def test_results_pickled_before_any_question_answer_them_all(released, name):
    skip_if_scikit_learn_cannot_reuse(name)
    result = released["unasked"][name]
    assert_as_recorded(name, questions.answers(name, result))


@pytest.mark.parametrize("name", ["effect binary, with gaps", "arms default", "survival competing risks"])
@reads_released_pickles
def test_pickled_results_write_their_page(released, name):
    assert "<table" in released["asked"][name].to_html()


@reads_released_pickles
def test_pickled_warnings_keep_their_kind(released):
    for name, warning in released["exceptions"].items():
        assert type(warning).__name__ == name
        assert isinstance(warning, getattr(gt, name, Exception))
        assert str(warning) == "A message"


@reads_released_pickles
def test_pickled_networks_and_losses_give_the_same_numbers():
    pytest.importorskip("torch", reason="PyTorch is not installed")
    assert_as_recorded("torch", questions.torch_answers(unpickle("torch")))


@pytest.mark.parametrize("name", names("pilot", "classifier xgboost", "classifier lightgbm"))
def test_saved_models_predict_the_same(name):
    classifier = gt.TailoredXGBClassifier if "xgboost" in name else gt.TailoredLGBMClassifier
    kind = gt.Pilot if name.startswith("pilot") else classifier
    model = kind.load_model(FOLDER / f"{record.file_name(name)}.json")
    assert_as_recorded(name, questions.answers(name, model))


def saved_booster(name):
    """Return the class of the booster's objective, and the booster."""
    path = FOLDER / record.file_name(name)
    if "xgboost" in name:
        return gt.XGBoostObjective, xgboost.Booster(model_file=f"{path}.json")
    return gt.LightGBMObjective, lightgbm.Booster(model_file=f"{path}.txt")


@pytest.mark.parametrize(
    ("name", "rule"),
    [
        ("booster xgboost", "mse"),
        ("booster lightgbm", "mse"),
        ("booster xgboost, weighted att", "att"),
        ("booster lightgbm, weighted bias", "bias"),
    ],
)
def test_saved_boosters_predict_the_same(name, rule):
    if "xgboost" in name and installed_version() < (3, 1):
        pytest.skip("XGBoost before 3.1 loses the base_score of a later version's file, and these have no record")
    kind, booster = saved_booster(name)
    assert_as_recorded(name, questions.answers(name, (kind(rule), booster)))


@pytest.mark.parametrize("name", ["booster xgboost, pilot", "booster lightgbm, pilot"])
def test_saved_boosters_know_their_saved_pilot(name):
    kind, booster = saved_booster(name)
    objective = kind(pilot=gt.Pilot.load_model(FOLDER / "pilot_numbers.json"))
    assert_as_recorded(name, questions.answers(name, (objective, booster)))
    with pytest.raises(ValueError, match="pilot"):
        questions.answers(name, (kind(), booster))


@pytest.mark.parametrize("name", ["booster xgboost, own pilot", "booster lightgbm, own pilot"])
@reads_released_pickles
def test_saved_boosters_know_a_pickled_pilot_of_another_library(released, name):
    skip_if_scikit_learn_cannot_reuse(name)
    kind, booster = saved_booster(name)
    objective = kind("bias", pilot=released["asked"][name][0].pilot)
    assert_as_recorded(name, questions.answers(name, (objective, booster)))
