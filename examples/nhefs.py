"""Does quitting smoking change weight? NHEFS, as in Hernán and Robins, "Causal Inference: What If"."""

from causaldata import nhefs_complete

import gbm_tailored as gt

frame = nhefs_complete.load_pandas().data
# Each covariate, with the words for it and for its levels in the report.
covariates = {
    "sex": ("Sex", {0: "Men", 1: "Women"}),
    "race": ("Race", {0: "White", 1: "Black or other"}),
    "age": "Age, years",
    "education": (
        "Education",
        {1: "8th grade or less", 2: "Some high school", 3: "High school", 4: "Some college", 5: "College"},
    ),
    "smokeintensity": "Cigarettes a day",
    "smokeyrs": "Years of smoking",
    "exercise": ("Exercise", {0: "Much", 1: "Moderate", 2: "Little or none"}),
    "active": ("Daily activity", {0: "Very active", 1: "Moderately active", 2: "Inactive"}),
    "wt71": "Weight in 1971, kg",
}
roles = {"qsmk": ("quitting smoking", {0: "Kept smoking", 1: "Quit"}), "wt82_71": "weight gain"}

for name, model in {"XGBoost": gt.TailoredXGBClassifier(), "LightGBM": gt.TailoredLGBMClassifier()}.items():
    result = gt.estimate_effect(frame, "qsmk", "wt82_71", model, covariates=list(covariates), repeats=3)
    print(f"--- {name}: weight change in kg ---\n{result.summary(unit='kg')}\n")

result.to_html("nhefs.html", labels=covariates | roles, unit="kg", subgroups="sex")
print(
    f"Textbook estimate (logistic scores, Hajek): 3.44 kg. Unadjusted difference: {result.unadjusted.estimate:.2f} kg."
)
print("The report is in nhefs.html.")
