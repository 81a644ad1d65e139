import datetime as dt
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gbm_tailored._core.formats import format_together
from gbm_tailored._core.table import Table

#: Each kind of label, with its text.
LABELS = {
    "date": (dt.date(2024, 1, 31), "2024-01-31"),
    "midnight": (dt.datetime(2024, 1, 31), "2024-01-31"),
    "datetime": (dt.datetime(2024, 1, 31, 9, 30), "2024-01-31 09:30:00"),
    "timestamp": (pd.Timestamp("2024-01-31"), "2024-01-31"),
    "zoned": (pd.Timestamp("2024-01-31", tz="UTC"), "2024-01-31 00:00:00+00:00"),
    "timedelta": (dt.timedelta(days=2), "2 days, 0:00:00"),
    "interval": (pd.Interval(20, 40), "(20, 40]"),
    "period": (pd.Period("2024Q1"), "2024Q1"),
    "boolean": (True, "True"),
    "year": (2024, "2024"),
    "int": (12345, "12345"),
    "float": (12345.125, "12345.125"),
    "pair": (("a", 1), "(&#x27;a&#x27;, 1)"),
}


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("kind", LABELS)
def test_labels_keep_their_form(kind, mixed):
    label, escaped = LABELS[kind]
    text, labels = escaped.replace("&#x27;", "'"), [label, "(missing)" if mixed else label]
    table = Table({"group": np.fromiter(labels, object), "estimate": [1.0, 2.0]})
    assert str(table).splitlines()[1].startswith(text + "  ") and f"<td>{escaped}</td>" in table._repr_html_()

    exported = json.loads(json.dumps(table.to_records()))[0]["group"]
    expected = label if isinstance(label, (int, float)) else text
    assert exported == expected and type(exported) is type(expected)

    assert table.to_frame()["group"].tolist() == labels
    as_text = mixed or kind in ("interval", "period", "pair")
    assert table.to_frame("polars")["group"][0] == (text if as_text else label)
    assert table.to_frame("pyarrow")["group"][0].as_py() == (text if as_text else label)


@pytest.mark.parametrize("unit", ["D", "s", "ns"])
def test_numpy_times_are_not_integers(unit):
    table = Table(
        {"day": np.array(["2024-01-31"], f"M8[{unit}]"), "wait": np.array([2], "m8[D]").astype(f"m8[{unit}]")}
    )
    assert table.to_records() == [{"day": "2024-01-31", "wait": "2 days, 0:00:00"}]
    assert "2024-01-31  2 days" in str(table) and table.to_frame("polars")["wait"][0] == dt.timedelta(days=2)


def test_a_list_of_mixed_labels_is_not_converted():
    table = Table.from_rows(["group", "flag"], [(1, True), ("(missing)", 2)])
    assert table["group"].tolist() == [1, "(missing)"] and table["flag"][0] is True


def test_a_row_prints_to_one_number_of_places():
    rows = [(3.5, 0.51234, 2.49581, 4.50419), (0.02, 0.3, -0.568, 0.608), (12500.4, 2000.2, 8580.1, 16420.9)]
    assert [
        line.split()
        for line in str(Table.from_rows(["estimate", "std_error", "ci_low", "ci_high"], rows)).splitlines()[1:]
    ] == [
        ["3.500", "0.512", "2.496", "4.504"],
        ["0.0200", "0.3000", "-0.5680", "0.6080"],
        ["12,500", "2,000", "8,580", "16,421"],
    ]
    assert str(Table({"risk": [0.5], "risk_low": [0.09], "risk_high": [0.91]})).split()[3:] == [
        "0.5000",
        "0.0900",
        "0.9100",
    ]


@given(st.floats(-1e9, 1e9), st.floats(1e-4, 1e6), st.floats(1e-4, 1e6))
def test_rounding_never_hides_an_interval(estimate, below, above):
    values = [estimate, estimate - below, estimate + above]
    texts = format_together(estimate, values[1:])
    assert len({len(text.partition(".")[2]) for text in texts}) == 1
    assert [float(text.replace(",", "")) for text in texts] == pytest.approx(values, abs=0.06 * min(below, above))


def test_values_that_are_not_finite_print():
    assert format_together(2.0, [0.5, np.inf], [np.nan]) == ["2.000", "0.500", "inf", "nan"]
    assert format_together(np.nan, [np.nan, np.nan]) == ["nan"] * 3 and format_together(0.0, [0.0, 0.0]) == ["0"] * 3
