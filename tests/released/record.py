"""Writes `data/`.

All of it, with the release's code. This is needed only to pin something more:

    git worktree add ../released cccfc59
    python -m tests.released.record release ../released

The byte totals of some policies, with today's code, after a deliberate change to them:

    python -m tests.released.record totals bundle-by rate-profile
"""

import json
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import click

RELEASE = "cccfc59"
#: These decide otherwise than the release did, so their totals are today's. Record them again
#: after `release`.
CHANGED = ("bundle-by", "rate-profile")


@click.group(help=__doc__)
def record():
    pass


@record.command()
@click.argument("checkout", type=click.Path(exists=True, resolve_path=True))
def release(checkout):
    describe = ["git", "-C", checkout, "describe", "--always", "--dirty", "--exclude=*"]
    found = subprocess.run(describe, check=True, capture_output=True, text=True).stdout.strip()
    if not found.startswith(RELEASE) or found.endswith("dirty"):
        raise click.ClickException(f"{checkout} is at {found}, and not a clean {RELEASE}")
    # Nothing of the product has been imported yet, so all of it comes from the checkout.
    sys.path.insert(0, checkout)
    import bypass_yield
    from tests.released.recording import record_all
    from tests.released.scenes import POLICIES

    assert Path(bypass_yield.__file__).is_relative_to(checkout)
    record_all()
    totals.callback([policy for policy in (*POLICIES, "static") if policy not in CHANGED])


@record.command()
@click.argument("policies", nargs=-1, required=True)
def totals(policies):
    from tests.released import scenes
    from tests.released.federation import DATA, prepare

    (DATA / "totals").mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder, chdir(prepare(Path(folder), scenes.NO_AUDITS)):
        for policy in policies:
            figures = {each: scenes.totals(each, policy) for each in ("replay", "simulate")}
            (DATA / "totals" / f"{policy}.json").write_text(json.dumps(figures, indent=1) + "\n")


if __name__ == "__main__":
    record()
