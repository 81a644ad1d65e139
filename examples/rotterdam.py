"""Chemotherapy and the recurrence of breast cancer: from the Rotterdam tumour bank's file to a report.

Usage: python examples/rotterdam.py PATH/rotterdam.csv
Data: Royston and Altman (2013); docs/evidence/survival-evidence.md says where to get the file.
"""

import sys

import pandas as pd

import gbm_tailored as gt

# The file also holds the times of recurrence and of death. Those are outcomes, so the covariates must be named.
COVARIATES = {
    "year": "Year of surgery",
    "age": "Age",
    "meno": ("Menopause", {0: "Before", 1: "After"}),
    "size": "Tumour size, mm",
    "grade": "Tumour grade",
    "nodes": "Positive lymph nodes",
    "pgr": "Progesterone receptors",
    "er": "Oestrogen receptors",
    "hormon": "Hormonal treatment",
}
ROLES = {
    "chemo": ("chemotherapy", {0: "No chemotherapy", 1: "Chemotherapy"}),
    "rfs_years": "Years since surgery",
    "rfs_event": "recurrence or death",
}

if len(sys.argv) != 2:
    sys.exit(__doc__)
frame = pd.read_csv(sys.argv[1])

# No woman without positive nodes had chemotherapy, and few over 60 did. So ask about those who could have had either.
frame = frame[frame.nodes > 0]
result = gt.estimate_survival(
    frame, "chemo", "rfs_years", "rfs_event", horizon=5, covariates=list(COVARIATES), estimand="ato", repeats=3
)
print(result, result.by("meno"), sep="\n\n")

result.to_html("rotterdam.html", labels=COVARIATES | ROLES, unit="years", subgroups="meno")
print("\nThe report is in rotterdam.html.")
