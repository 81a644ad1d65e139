"""Does quitting smoking change weight? NHEFS, as in Hernán and Robins, "Causal Inference: What If"."""

from causaldata import nhefs_complete

import gbm_tailored as gt

frame = nhefs_complete.load_pandas().data
covariates = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "active", "wt71"]

for name, model in {"XGBoost": gt.TailoredXGBClassifier(), "LightGBM": gt.TailoredLGBMClassifier()}.items():
    result = gt.estimate_effect(frame, "qsmk", "wt82_71", model, covariates=covariates, repeats=3)
    print(f"--- {name}: weight change in kg ---\n{result.summary()}\n")

result.to_html("nhefs.html")
print(
    f"Textbook estimate (logistic scores, Hajek): 3.44 kg. Unadjusted difference: {result.unadjusted.estimate:.2f} kg."
)
print("The report is in nhefs.html.")
