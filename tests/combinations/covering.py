"""A small seeded set of choices in which every pair that may occur does occur."""

import itertools
import random


def covering(kinds, refused, costs, budget, seed):
    """Each choice has one name of each kind, or at most one of a kind that has None.

    A choice starts from a pair that is still wanted, and takes further names within the budget.
    """
    rng, names = random.Random(seed), [[name for name in kind if name] for kind in kinds]
    wanted = {
        frozenset(pair)
        for first, second in itertools.combinations(names, 2)
        for pair in itertools.product(first, second)
    } - set(refused)

    def cost(choice):
        return sum(costs.get(name, 0) for name in choice)

    def merit(choice):
        return -max(cost(choice), budget), len(pairs_in(choice) & wanted), -cost(choice)

    def completed(choice):
        for kind in sorted(rng.sample(kinds, len(kinds)), key=lambda kind: None in kind):
            if choice.isdisjoint(kind):
                larger = [choice | {name} - {None} for name in rng.sample(kind, len(kind))]
                allowed = [each for each in larger if not any(map(each.issuperset, refused))]
                if not allowed:
                    return None
                choice = max(allowed, key=merit)
        return choice

    choices = []
    while wanted:
        start = max(sorted(wanted, key=sorted), key=cost)
        choices.append(max(filter(None, (completed(start) for _ in range(5))), key=merit))
        wanted -= pairs_in(choices[-1])
    return choices


def pairs_in(choice):
    return set(map(frozenset, itertools.combinations(choice, 2)))
