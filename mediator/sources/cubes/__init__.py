"""Aggregate results, cached as fragments and rolled up.

    recognise   a sub-query's grouping level, selection and aggregates
    dimensions  which members of each dimension the selection takes, by the site's own rules
    rewriting   the fragments that cover that region, and what they leave to the site
    rollups     the statements that do it, at the site and on the cache
    tallies     the plainest roll-ups, done in Arrow
    curator     what is kept, by one of the `policies`

`views`, `prices`, `rewriting`, `curator` and `policies` do no I/O. `source` joins them all up.
"""
