"""Cooperation between mediators in front of the same sites.

The decisions do no I/O, and the network simulator runs them as they are: `node`, which joins
`search`, `neighbours`, `broker`, `pool`, `routes` and `clock`, and speaks in `messages`.
`cooperation` joins the rest, which carries those decisions out over HTTP.
"""
