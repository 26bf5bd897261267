"""Cubes over a star of TPC-H's rows in PostgreSQL.

    python -m benchmarks.cubes workloads|policies|rollups|deltas [--scale 0.002] [--queries 3000]

Each query goes to a mediator with no cache and then to each contender, so that all meet the same
load on the machine, and every answer is compared. No column is cached, so what is saved is saved
by fragments. A cost is WAN bytes, and 1 MB for each second. The exit status is 1 on a mismatch.
`policies` alone is a simulation.
"""
