"""The term model: a regression whose terms are found by forward selection, as in MARS (Friedman, 1991).

Trees approach a slope, a product or the exact place of a jump slowly, and two models that both fall short bias the
effect. One term each does it at once, so both the scores and the outcome model start from here.

A *factor* is a function of one column, such as a hinge ("ramp") or a step. A *term* is a product of factors. An *index*
is a combination of terms that serves as a further column, as in projection pursuit.

`problem` holds what is to be fitted, and `model` the result. `fitting` is the loop between them, over a `state`:

1. `factors` gives each column its linear basis.
2. `search` screens candidates by score tests. `places` finds their knots, and `indexes` proposes the indexes.
3. `selection` keeps or drops candidates stepwise, and fits the remaining slopes by ridge regression. That is one step
   of iteratively reweighted least squares, after which the search begins again.

`small_effects` and `sampling` bound the cost of wide and of long tables.

A constant that gives no reason of its own is a limit on cost, or a round figure that worked on the tuning designs of
benchmarks/helpers/designs.py. None is derived from theory unless it says so.
"""
