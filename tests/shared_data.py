"""Real SDSS logs and rows, which are not ours to ship. Tests that need them skip without them."""

import os
from pathlib import Path

import pytest

SDSS = Path(os.environ.get("BYPASS_YIELD_SDSS", Path(__file__).parents[2] / "shared" / "sdss"))

needs_sdss = pytest.mark.skipif(not SDSS.is_dir(), reason=f"no SDSS sample data in {SDSS}")
