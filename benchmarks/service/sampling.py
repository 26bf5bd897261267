"""A sample of a trace, from which the whole trace's cost can be told."""

import random


def weighted_sample(sizes, count):
    """Some `count` places in the trace, shuffled, each with the number of statements it stands for.

    A few large results hold most of the bytes. So a quarter of a statement's chance goes by its
    result's size, and the sample is taken at even steps through the trace in order of size.
    """
    total, rng = sum(sizes) or 1, random.Random(0)
    chosen, reached = [], rng.random()
    for place in sorted(range(len(sizes)), key=lambda n: (sizes[n], rng.random())):
        chance = min(1.0, count * (0.75 / len(sizes) + 0.25 * sizes[place] / total))
        chance = 1.0 if count >= len(sizes) else chance
        reached += chance
        if reached >= 1:
            reached -= 1
            chosen.append((place, 1 / chance))
    rng.shuffle(chosen)
    return chosen
