"""The term model: a regression whose terms are found by forward selection, as in MARS (Friedman, 1991).

Trees approach a slope, a product or the exact place of a jump slowly, and two models that both fall short bias the
effect. One term each does it at once, so both the scores and the outcome model start from here.

A *factor* is a function of one column, such as a hinge ("ramp") or a step. A *term* is a product of factors. An *index*
is a combination of terms that serves as a further column, as in projection pursuit. In the order of a fit:

- `factors` gives each column its linear basis.
- `search` screens candidates by score tests. `places` finds their knots, and `indexes` proposes the indexes.
- `selection` keeps or drops candidates stepwise, and fits the remaining slopes by ridge regression.
- `fitting` repeats those two, with a step of iteratively reweighted least squares each time.
- `small_effects` and `sampling` bound the cost of wide and of long tables. `model` holds the result.
"""
