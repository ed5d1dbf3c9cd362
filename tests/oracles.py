"""Estimators by brute force. They share no code with jregen."""

import itertools

import numpy as np


def cut(path, marks):
    at = [i for i, state in enumerate(path) if state in marks]
    return [path[a : b + 1] for a, b in itertools.pairwise(at)]


def w_cycle_orders(path, w):
    at = [i for i, state in enumerate(path) if state == w]
    if len(at) < 3:
        return [path]
    orders = itertools.permutations(cut(path, {w}))
    return [
        path[: at[0] + 1] + [x for cycle in order for x in cycle[1:]] + path[at[-1] + 1 :]
        for order in orders
    ]


def arrangements(path, marks):
    """Every way to lay the segments end to end from the first state."""

    def extend(so_far, left):
        if not left:
            yield so_far
        for i, segment in enumerate(left):
            if segment[0] == so_far[-1]:
                yield from extend(so_far + segment[1:], left[:i] + left[i + 1 :])

    return list(extend(path[:1], cut(path, marks)))


def cycle_product(paths, u, v):
    total = lambda reward, cycle: sum(reward[state] for state in cycle[:-1])
    return np.mean([[total(u, c) * total(v, c) for c in cut(path, {path[0]})] for path in paths])


def variance_constant(paths, reward):
    path = paths[0]
    centred = reward - np.mean(reward[path[:-1]])
    return cycle_product(paths, centred, centred) * len(cut(path, {path[0]})) / (len(path) - 1)


def tin(paths, reward):
    path = paths[0]
    cycles, rate = len(cut(path, {path[0]})), np.mean(reward[path[:-1]])
    covariance = cycle_product(paths, reward - rate, np.ones_like(reward)) * cycles / (cycles - 1)
    return rate + covariance / cycles / ((len(path) - 1) / cycles) ** 2


def hitting_reward(paths, target, reward):
    earned = hits = 0
    for path in paths:
        for cycle in cut(path, {path[0]}):
            earned += sum(
                reward[x] for x in itertools.takewhile(lambda x: x not in target, cycle[:-1])
            )
            hits += any(x in target for x in cycle)
    return earned / hits if hits else np.inf


def dense_variance_constant(P, reward):
    """By the fundamental matrix."""
    P = np.asarray(P)
    pi = np.linalg.solve((np.eye(len(P)) - P + 1).T, np.ones(len(P)))
    centred = reward - pi @ reward
    return pi @ (centred * (2 * np.linalg.solve(np.eye(len(P)) - P + pi, centred) - centred))
