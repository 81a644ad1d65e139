"""Job training and earnings: NSW trainees against CPS controls, checked against the NSW experiment.

Data: LaLonde (1986), in the sample of Dehejia and Wahba (1999). Writes nsw_att.png to the current folder.
"""

import matplotlib.pyplot as plt
import pandas as pd
from causaldata import cps_mixtape, nsw_mixtape

import gbm_tailored as gt

experiment, survey = nsw_mixtape.load_pandas().data, cps_mixtape.load_pandas().data
frame = pd.concat([experiment[experiment.treat == 1], survey]).drop(columns="data_id")

result = gt.estimate_effect(frame, "treat", "re78", estimand="att", repeats=3)
benchmark = gt.hajek(experiment.treat, experiment.re78, [experiment.treat.mean()] * len(experiment))
print(result.summary())
print(f"\nExperimental estimate: {benchmark.estimate:.0f} (standard error {benchmark.std_error:.0f})")
print(f"Unadjusted difference: {result.unadjusted.estimate:.0f}")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(14, 3.8), layout="constrained")
result.plot_overlap(left)
result.plot_balance(middle)
result.plot_estimates(right).axvline(benchmark.estimate, color="#D55E00", label="experiment")
right.legend(frameon=False, loc="upper left")
figure.savefig("nsw_att.png", dpi=100)
