"""Derivatives, against calculus by hand."""

import numpy as np

from attest._solve.tape import Var, dot, exp, gradients, record, total

X, Y = np.array([1.0, 2.0, 4.0]), np.array([0.5, -1.0, 3.0])


def test_several_outputs_and_sources():
    x, y = Var(X), Var(Y)
    mean, size = dot(x, y) / total(x), total(exp(x[1:]))
    outputs = [mean * size, 7.0, mean, size, mean]
    of_mean, of_size = (Y - mean.value) / X.sum(), np.exp(X) * [0, 1, 1]
    product = of_mean * size.value + mean.value * of_size
    np.testing.assert_allclose(gradients(outputs, x), [product, 0 * X, of_mean, of_size, of_mean])
    np.testing.assert_allclose(gradients([mean, size], y), [X / X.sum(), 0 * X])


def test_a_difference_of_outputs_and_another_source_take_no_walk():
    walks, x, y = [], Var(X), Var(Y)
    shared = record(X, (x, lambda d: walks.append(1) or d))
    first, second = total(shared), dot(shared, y)
    gradients([first - second, first, second], x)
    gradients([second], y)
    assert len(walks) == 2
