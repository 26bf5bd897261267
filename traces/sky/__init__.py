"""A generated sky over three sites: one like SDSS DR7, one like 2MASS and one like FIRST."""

from traces.sky.generator import DEFAULT_ROWS, generate_sky

__all__ = ["DEFAULT_ROWS", "generate_sky"]
