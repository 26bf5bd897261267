"""What the release (commit cccfc59) stored and offered, held against today's code.

The release itself wrote `data/`, by `record.py`. The tests use public interfaces only. Those that
need cubes or peers are in `test_cubes.py` and `test_peers.py`. All the sites' rows are generated.
"""
