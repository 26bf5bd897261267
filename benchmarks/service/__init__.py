"""The service against its peers, and under faults. Run it as `python -m benchmarks.service`."""
