"""A small seeded set of choices in which every pair that may occur does occur."""

import itertools
import random


def covering(kinds, refused, most, seed):
    """Each choice has one name of each kind, and `most` in all. A kind with None is optional."""
    rng, names = random.Random(seed), [[name for name in kind if name] for kind in kinds]
    left = {
        frozenset(pair)
        for first, second in itertools.combinations(names, 2)
        for pair in itertools.product(first, second)
    } - set(refused)
    choices = []
    while left:
        start = rng.choice(sorted(map(sorted, left)))
        tries = (_completed(start, kinds, refused, most, left, rng) for _ in range(5))
        choices.append(max(filter(None, tries), key=lambda each: len(pairs_in(each) & left)))
        left -= pairs_in(choices[-1])
    return choices


def pairs_in(choice):
    return set(map(frozenset, itertools.combinations(choice, 2)))


def _completed(start, kinds, refused, most, left, rng):
    """Add of each kind what makes most new pairs. The result is None at a dead end."""
    choice = frozenset(start)
    for kind in sorted(rng.sample(kinds, len(kinds)), key=lambda kind: None in kind):
        if choice.isdisjoint(kind) and len(choice) < most:
            larger = [choice | {name} - {None} for name in rng.sample(kind, len(kind))]
            allowed = [each for each in larger if not any(map(each.issuperset, refused))]
            if not allowed:
                return None
            choice = max(allowed, key=lambda each: (len(pairs_in(each) & left), -len(each)))
    return choice
