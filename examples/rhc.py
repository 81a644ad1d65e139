"""Right heart catheterisation and death: build weights without the outcome, check them, and only then estimate.

Usage: python examples/rhc.py PATH/rhc.csv
Data: Connors et al. (1996); docs/evidence/data.md says where to get the file.
The covariates are Hirano and Imbens's (2001).
"""

import sys

import pandas as pd

import gbm_tailored as gt

COVARIATES = """age sex race edu income ninsclas cat1 cat2 resp card neuro gastr renal meta hema seps trauma ortho
    das2d3pc dnr1 ca surv2md1 aps1 scoma1 wtkilo1 temp1 meanbp1 resp1 hrt1 pafi1 paco21 ph1 wblc1 hema1 sod1 pot1 crea1
    bili1 alb1 cardiohx chfhx dementhx psychhx chrpulhx renalhx liverhx gibledhx malighx immunhx transhx amihx"""

if len(sys.argv) != 2:
    sys.exit(__doc__)
frame = pd.read_csv(sys.argv[1])
X = frame[COVARIATES.split()].assign(no_weight=frame.wtkilo1 == 0)
t = frame.swang1 == "RHC"

# Design. The outcome has not been looked at.
p = gt.balance_scores(X, t, gt.cross_fit_propensity(X, t))
diagnostics = gt.diagnose(X, t, p)
balance = diagnostics.balance.to_frame().set_index("covariate")[["smd_before", "smd_after"]].abs()
print(balance.nlargest(8, "smd_before").round(3), diagnostics.effective_size, sep="\n\n")
print(f"\nLargest standardised difference after weighting: {balance.smd_after.max():.3f}")

# Analysis. The same weights would serve any other outcome.
effect = gt.hajek(t, frame.dth30 == "Yes", p)
print(f"Change in the risk of death by day 30: {effect.estimate:.3f} (standard error {effect.std_error:.3f})")
print("Published, by weighting alone: 0.060 (0.018)")
