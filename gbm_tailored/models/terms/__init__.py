"""The term model: a regression on terms that a search finds in the data. Both the scores and the outcome start from it.

Trees approach a slope, a product or the exact place of a jump slowly, and two models that both fall short bias the
effect. One term each does it at once. docs/defaults.md describes the search.
"""
