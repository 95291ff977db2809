"""A multilayer perceptron in NumPy. One flat vector holds its weights, so that a step is quick."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from tuning.trainings.rows import Rows

# Takes the gradient, and returns what to subtract from the weights.
Optimizer = Callable[[np.ndarray], np.ndarray]
_EPSILON = 1e-8
_TINY = 1e-15  # keeps decaying numbers and their squares from turning subnormal, which is slow


def sgd(rate: float, momentum: float = 0.0) -> Optimizer:
    """With Nesterov's momentum."""
    velocity = 0.0

    def step(gradient: np.ndarray) -> np.ndarray:
        nonlocal velocity
        velocity = momentum * velocity + gradient
        return rate * (gradient + momentum * velocity)

    return step


def rmsprop(rate: float) -> Optimizer:
    square = 0.0

    def step(gradient: np.ndarray) -> np.ndarray:
        nonlocal square
        square = 0.99 * square + 0.01 * gradient * gradient
        return rate * gradient / (np.sqrt(square) + _EPSILON)

    return step


def adam(rate: float, beta_1: float = 0.9, beta_2: float = 0.999) -> Optimizer:
    mean, square, steps = 0.0, 0.0, 0

    def step(gradient: np.ndarray) -> np.ndarray:
        nonlocal mean, square, steps
        steps += 1
        mean = beta_1 * mean + (1 - beta_1) * gradient
        square = beta_2 * square + (1 - beta_2) * gradient * gradient
        unbiased = rate * math.sqrt(1 - beta_2**steps) / (1 - beta_1**steps)
        return unbiased * mean / (np.sqrt(square) + _EPSILON)

    return step


class Network:
    """ReLU layers of these `widths`, from input to output. One output means regression.

    Args:
        dropouts: The share of each hidden layer's units that training drops.
        alpha: The L2 penalty, as scikit-learn's `MLPClassifier` defines it.
    """

    def __init__(
        self, widths: Sequence[int], dropouts: Sequence[float], alpha: float, seed: int
    ) -> None:
        self._dropouts, self._alpha, self._rng = dropouts, alpha, np.random.default_rng(seed)
        self._shapes = list(itertools.pairwise(widths))
        size = sum((inputs + 1) * outputs for inputs, outputs in self._shapes)
        self.weights, self._gradient, self._penalised = np.zeros((3, size), np.float32)
        self._layers, self._slopes = self._views(self.weights), self._views(self._gradient)
        for matrix, _ in self._layers:
            bound = math.sqrt(6 / sum(matrix.shape))  # Glorot's
            matrix[:] = self._rng.uniform(-bound, bound, matrix.shape)
        for matrix, _ in self._views(self._penalised):
            matrix[:] = 1

    def _views(self, flat: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each layer's matrix and bias."""
        ends = np.cumsum([(inputs + 1) * outputs for inputs, outputs in self._shapes])
        parts = zip(np.split(flat, ends[:-1]), self._shapes, strict=True)
        blocks = [part.reshape(-1, outputs) for part, (_, outputs) in parts]
        return [(block[:-1], block[-1]) for block in blocks]

    def _forward(self, x: np.ndarray, dropouts: Sequence[float]) -> list[np.ndarray]:
        """The input of each layer, and then the output."""
        values = [x]
        for (matrix, bias), dropout in zip(self._layers[:-1], dropouts, strict=True):
            hidden = values[-1] @ matrix
            hidden += bias
            np.maximum(hidden, 0, out=hidden)
            if dropout:
                hidden *= self._rng.random(hidden.shape, np.float32) >= dropout
                hidden *= 1 / (1 - dropout)
            values.append(hidden)
        matrix, bias = self._layers[-1]
        return [*values, values[-1] @ matrix + bias]

    def gradient(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Of the penalised log loss, or half the squared error. The next call overwrites it."""
        *inputs, output = self._forward(x, self._dropouts)
        if output.shape[1] == 1:
            error = output - y[:, None]
        else:
            error = np.exp(np.maximum(output - output.max(axis=1, keepdims=True), -30))
            error /= error.sum(axis=1, keepdims=True)
            error[np.arange(len(y)), y] -= 1
        error /= len(y)
        for layer in reversed(range(len(inputs))):
            np.dot(inputs[layer].T, error, out=self._slopes[layer][0])
            error.sum(axis=0, out=self._slopes[layer][1])
            if layer:
                error = np.dot(error, self._layers[layer][0].T)
                error *= inputs[layer] > 0
                if dropout := self._dropouts[layer - 1]:
                    error *= 1 / (1 - dropout)
        if self._alpha:
            self._gradient += self._alpha / len(y) * self._penalised * self.weights
        self._gradient += _TINY
        return self._gradient

    @np.errstate(all="ignore")
    def train_epoch(self, rows: Rows, batch: int, optimizer: Optimizer) -> None:
        """In batches of equal size: the shuffled rows that are left over wait for another epoch."""
        order, batch = self._rng.permutation(len(rows.y)), min(batch, len(rows.y))
        x, y = rows.x[order], rows.y[order]
        for end in range(batch, len(y) + 1, batch):
            self.weights -= optimizer(self.gradient(x[end - batch : end], y[end - batch : end]))

    @np.errstate(all="ignore")
    def loss(self, rows: Rows) -> float:
        """The log loss or the squared error, and NaN once the weights have overflowed."""
        output = self._forward(rows.x, [0.0] * len(self._dropouts))[-1].astype(float)
        if output.shape[1] == 1:
            loss = np.mean((output[:, 0] - rows.y) ** 2)
        else:
            output -= output.max(axis=1, keepdims=True)
            chosen = output[np.arange(len(rows.y)), rows.y]
            loss = np.mean(np.log(np.exp(output).sum(axis=1)) - chosen)
        return float(loss) if np.isfinite(loss) else math.nan
