"""A run of a user's own method is whole after pickling."""

import pickle

import cloudpickle
import numpy as np
import pytest

import shadowdr as sd


class Descent(sd.Scheme):
    lam: float

    def step(self, A, B, x):
        return x - self.lam * B(x)

    def lyapunov(self, s, solution):
        return ((s.x - solution.x) ** 2).sum()


@pytest.mark.parametrize("dumps", [pickle.dumps, cloudpickle.dumps])
def test_a_pickled_run_still_gives_its_users_lyapunov_quantity(dumps):
    problem = sd.Inclusion(sd.operators.Zero(), sd.operators.Linear(np.eye(2)), np.zeros(2))
    run = sd.iterate(Descent(0.5), problem, [1.0, 1.0], 4, save_every=2)
    energy = sd.lyapunov(pickle.loads(dumps(run)))
    np.testing.assert_allclose(energy.values, [2, 2 / 16, 2 / 256], rtol=1e-12)
    assert energy.holds
