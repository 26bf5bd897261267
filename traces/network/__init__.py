"""Networks of mediators: simulated with the service's own decision code, or real on loopback."""
