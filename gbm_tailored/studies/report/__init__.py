"""Show a result as a page, as text or as plots. The numbers come from the result and its follow-ups.

`rounding` writes numbers, `labels` and `wording` choose words, and `axes` places ticks, for all three forms.
For a page, `tables`, `charts`, `covariates`, `survival` and `follow_ups` prepare the parts, and `pages` hands them to
the Jinja templates, which escape all text.
"""
