import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from geograd.numerics.lbfgs import descend


def bowl(curvatures):
    return lambda point: (0.5 * float(curvatures @ point**2), (curvatures * point).astype(np.float32))


def path(evaluate, start, iterations, precondition=lambda gradient: gradient, memory=30):
    """The descent of a vector that is held in two parts."""

    def split(vector):
        return np.array_split(np.asarray(vector, np.float32), 2)

    def evaluate_parts(parts):
        loss, gradient = evaluate(np.concatenate(parts))
        return loss, split(gradient)

    visited = descend(
        evaluate_parts, lambda parts: split(precondition(np.concatenate(parts))), split(start), iterations, memory
    )
    points, losses = zip(*visited, strict=True)
    return np.array([np.concatenate(parts) for parts in points]), np.array(losses)


def test_a_curved_valley_is_followed_downhill_to_its_end():
    points, losses = path(lambda point: (rosen(point), rosen_der(point)), [-1.2, 0.8, 0.5], 80)
    np.testing.assert_allclose(points[-1], 1, atol=1e-3)
    assert (np.diff(losses) <= 0).all()


@pytest.mark.parametrize("memory", [3, 30])
def test_steps_are_those_of_bfgs_on_the_latest_pairs(rng, memory):
    curvatures, scales = np.geomspace(0.2, 2, 12), rng.uniform(0.7, 1.3, 12).astype(np.float32)
    points = path(bowl(curvatures), rng.normal(size=12), 7, lambda gradient: scales * gradient, memory)[0]
    steps = np.diff(points, axis=0).astype(float)
    change = curvatures * steps[-2]
    inverse = np.diag(scales) * (steps[-2] @ change) / (change @ (scales * change))
    for step in steps[:-1][-memory:]:
        change = curvatures * step
        away = np.eye(12) - np.outer(step, change) / (step @ change)
        inverse = away @ inverse @ away.T + np.outer(step, step) / (step @ change)
    np.testing.assert_allclose(steps[-1], -inverse @ (curvatures * points[-2]), atol=1e-6)


def test_a_step_that_overshoots_is_cut_back_to_the_parabolas_minimum():
    points = path(bowl(np.array([7.0])), [1], 1)[0]
    np.testing.assert_allclose(points.ravel(), [1, 0], atol=1e-6)


def test_a_start_near_a_summit_reaches_the_valley():
    """The first steps meet a negative curvature, which must not be learnt."""
    points = path(lambda point: (float(np.cos(point[0])), -np.sin(point)), [0.3], 20)[0]
    assert np.cos(points[-1, 0]) == pytest.approx(-1)


def test_the_descent_ends_where_no_step_lowers_the_loss():
    assert path(bowl(np.ones(1)), [0], 5)[1].tolist() == [0]
    assert path(lambda point: (float(point @ point), -point), [1], 5)[1].tolist() == [1]
