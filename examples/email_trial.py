"""Which customers should get an e-mail? From a trial's file to a rule, and to what the rule is worth.

Usage: python examples/email_trial.py PATH/hillstrom.csv.gz
Data: Hillstrom (2008), 64,000 customers, two thirds of whom got an e-mail at random. The column t says who, y says who
then visited the site, and the others are from before. docs/studies/targeting.md says where to get the file.
"""

import sys

import pandas as pd

import gbm_tailored as gt

#: Suppose that an e-mail costs as much as 0.06 of a visit earns.
COST = 0.06

if len(sys.argv) != 2:
    sys.exit(__doc__)
customers = pd.read_csv(sys.argv[1])

result = gt.estimate_effect(customers, "t", "y", propensity=2 / 3)
print(f"Visits per e-mail: {result.aipw.estimate:.4f}\n")

effects = result.conditional_effects()
print(effects.feature_importances, effects.ranking, sep="\n\n")
print(f"Is the variation real? p = {effects.ranking.p_value:.2g}\n")

rule = effects.policy(cost=COST, max_depth=2)
print(rule)
print(f"\nNet gain of the rule, in visits per 1,000 customers: {1000 * rule.gain.estimate:.1f}")

usual = result.policy_gain(customers.recency <= 3, cost=COST)
print(f"Net gain of writing to recent buyers: {1000 * usual.estimate:.1f}")

labels = {
    "t": ("an e-mail", {0: "No e-mail", 1: "E-mail"}),
    "y": "the chance of a visit",
    "recency": "Months since the last purchase",
    "history": "Spent last year, $",
    "mens": ("Bought menswear", {0: "No", 1: "Yes"}),
    "womens": ("Bought womenswear", {0: "No", 1: "Yes"}),
    "zip_code": ("Area", {"Surburban": "Suburban"}),
    "newbie": ("New customer", {0: "No", 1: "Yes"}),
    "channel": "Channel",
}
result.to_html("email.html", labels=labels, subgroups="channel", effects=effects, groups=4, policy=rule)
