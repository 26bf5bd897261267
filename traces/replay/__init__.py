"""Running a trace through real mediators, each with an empty scratch cache."""

from traces.replay.player import Played
from traces.replay.recording import RecordedFacts, is_recorded
from traces.replay.references import Mismatch
from traces.replay.sweep import Replay, replay

__all__ = ["Mismatch", "Played", "RecordedFacts", "Replay", "is_recorded", "replay"]
