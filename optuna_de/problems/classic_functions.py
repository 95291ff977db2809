"""The usual definitions of the functions that the IMDE paper names. Rows of x are points."""

from __future__ import annotations

from typing import Any

import numpy as np

from optuna_de.core.arrays import Floats


def _positions(x: Floats) -> Floats:
    return np.arange(1.0, x.shape[1] + 1)


def _sum(terms: Any) -> Floats:
    totals: Floats = terms.sum(axis=1)
    return totals


def _wall(x: Floats, edge: float) -> Floats:
    return _sum(100.0 * np.maximum(np.abs(x) - edge, 0.0) ** 4)


def rotated_hyper_ellipsoid(x: Floats) -> Floats:
    return _sum((x * x).cumsum(axis=1))


def schwefel_1_2(x: Floats) -> Floats:
    return _sum(x.cumsum(axis=1) ** 2)


def sphere(x: Floats) -> Floats:
    return _sum(x * x)


def sum_squares(x: Floats) -> Floats:
    return _sum(_positions(x) * x * x)


def sum_powers(x: Floats) -> Floats:
    return _sum(np.abs(x) ** (_positions(x) + 1))


def ackley(x: Floats) -> Floats:
    radius, ripple = np.sqrt(sphere(x) / x.shape[1]), _sum(np.cos(2 * np.pi * x)) / x.shape[1]
    values: Floats = -20.0 * np.expm1(-0.2 * radius) - np.e * np.expm1(ripple - 1.0)
    return values


def dixon_price(x: Floats) -> Floats:
    return (x[:, 0] - 1) ** 2 + _sum(_positions(x)[1:] * (2 * x[:, 1:] ** 2 - x[:, :-1]) ** 2)


def griewank(x: Floats) -> Floats:
    waves: Floats = np.cos(x / np.sqrt(_positions(x))).prod(axis=1)
    return sphere(x) / 4000 + (1.0 - waves)


def infinity(x: Floats) -> Floats:
    return _sum((x * x) ** 3 * (2 + np.sin(1 / np.where(x == 0, 1.0, x))))


def levy(x: Floats) -> Floats:
    w = 1 + (x - 1) / 4
    middle = _sum((w[:, :-1] - 1) ** 2 * (1 + 10 * np.sin(np.pi * w[:, :-1] + 1) ** 2))
    last = (w[:, -1] - 1) ** 2 * (1 + np.sin(2 * np.pi * w[:, -1]) ** 2)
    values: Floats = np.sin(np.pi * w[:, 0]) ** 2 + middle + last
    return values


def mishra_1(x: Floats) -> Floats:
    rest = x.shape[1] - _sum(x[:, :-1])
    values: Floats = (1 + rest) ** rest
    return values


def mishra_2(x: Floats) -> Floats:
    rest = x.shape[1] - _sum(x[:, :-1] + x[:, 1:]) / 2
    values: Floats = (1 + rest) ** rest
    return values


def mishra_11(x: Floats) -> Floats:
    geometric: Floats = (np.abs(x) ** (1 / x.shape[1])).prod(axis=1)
    values: Floats = (_sum(np.abs(x)) / x.shape[1] - geometric) ** 2
    return values


def multimodal(x: Floats) -> Floats:
    product: Floats = np.abs(x).prod(axis=1)
    return _sum(np.abs(x)) * product


def penalty_1(x: Floats) -> Floats:
    y = 1 + (x + 1) / 4
    middle = _sum((y[:, :-1] - 1) ** 2 * (1 + 10 * np.sin(np.pi * y[:, 1:]) ** 2))
    ends = 10 * np.sin(np.pi * y[:, 0]) ** 2 + (y[:, -1] - 1) ** 2
    values: Floats = np.pi / x.shape[1] * (middle + ends) + _wall(x, 10)
    return values


def penalty_2(x: Floats) -> Floats:
    middle = _sum((x[:, :-1] - 1) ** 2 * (1 + np.sin(3 * np.pi * x[:, 1:]) ** 2))
    last = (x[:, -1] - 1) ** 2 * (1 + np.sin(2 * np.pi * x[:, -1]) ** 2)
    values: Floats = 0.1 * (np.sin(3 * np.pi * x[:, 0]) ** 2 + middle + last) + _wall(x, 5)
    return values


def plateau(x: Floats) -> Floats:
    return 30 + _sum(np.floor(np.abs(x)))


def powell(x: Floats) -> Floats:
    a, b, c, d = (x[:, i : x.shape[1] // 4 * 4 : 4] for i in range(4))
    return _sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


def qing(x: Floats) -> Floats:
    return sphere(x * x - _positions(x))


def quartic(x: Floats) -> Floats:
    return sum_squares(x * x)


def quintic(x: Floats) -> Floats:
    return _sum(np.abs(np.polyval([1, -3, 4, 2, -10, -4], x)))


def rastrigin(x: Floats) -> Floats:
    return _sum(x * x + 10 * (1 - np.cos(2 * np.pi * x)))


def rosenbrock(x: Floats) -> Floats:
    return _sum(100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (x[:, :-1] - 1) ** 2)


def schwefel_2_22(x: Floats) -> Floats:
    product: Floats = np.abs(x).prod(axis=1)
    return _sum(np.abs(x)) + product


def schwefel_2_26(x: Floats) -> Floats:
    return -_sum(x * np.sin(np.sqrt(np.abs(x))))


def step(x: Floats) -> Floats:
    return sphere(np.floor(x + 0.5))


def styblinski_tang(x: Floats) -> Floats:
    return _sum((x * x) ** 2 - 16 * x * x + 5 * x) / 2


def trid(x: Floats) -> Floats:
    return sphere(x - 1) - _sum(x[:, 1:] * x[:, :-1])
