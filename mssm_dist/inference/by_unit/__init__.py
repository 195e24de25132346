"""Estimates, errors and tests from the spread among independent units, such as subjects.

1. `unit_rows` sums a channel's cross-products by series, on a design that `common_design` lets
   channels share. `nesting` says how each random term enters them.
2. `sandwich` solves them without the fixed smooths' penalties, and gives each unit's scores. Its
   `Sandwich` is all that the later steps know of a channel.
3. `unit_scores` turns that into a cluster-robust t or F at each point.
4. `sign_flips` flips the signs of the scores, as the `Settings` in `resampling` say, and
   compares a statistic from `methods` with its null distribution.
"""
