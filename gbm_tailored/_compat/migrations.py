"""Bring the attributes of an object that an earlier release pickled up to date.

`_core/stored_classes.py` lists each class's migrations. A migration imports what it needs inside its own body, so that
opening an objective loads nothing above the plugin.
"""


class Retired:
    """The attributes of an object whose class is gone, for the migration of the object that holds it to unpack.

    Many identifiers share this home, so none of them may have migrations. One that has needs an empty class of its own.
    """


def name_decision_scale(attributes: dict[str, object]) -> None:
    """Give a classifier that a calibrator had cloned the logits to which that calibrator was fitted."""
    gave_logits = attributes.pop("_knows_calibrators", False)
    if attributes.pop("_belongs_to_calibrator", False) and gave_logits:
        attributes["decision_scale"] = "logit"
