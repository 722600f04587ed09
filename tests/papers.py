"""Methods from other papers, written as a user would."""

import shadowdr as sd


class Popov(sd.Scheme):
    lam: float

    def start(self, A, B, x):
        return dict(w=B(x))

    def step(self, A, B, x, w):
        w = B(A.resolvent(x - self.lam * w, self.lam))
        return dict(x=A.resolvent(x - self.lam * w, self.lam), w=w)


class HeavyBall(sd.Scheme):
    lam: float
    beta: float

    def step(self, A, B, x, x_prev):
        return x - self.lam * B(x) + self.beta * (x - x_prev)


class Descent(sd.Scheme):
    lam: float

    def step(self, A, B, x):
        return x - self.lam * B(x)


class Damped(sd.Flow):
    gamma: float

    def equation(self, A, B, x, dx, ddx):
        return ddx + self.gamma * dx, -B(x)


class Halpern(sd.Scheme):
    lam: float

    def step(self, A, B, x, x0, k):
        return x0 / (k + 2) + (k + 1) / (k + 2) * A.resolvent(x - self.lam * B(x), self.lam)


class Accelerated(sd.Scheme):
    """Momentum and a correction of the gradient, both with weights that depend on k."""

    alpha_1: float
    beta: float

    def step(self, A, B, x, x_prev, k):
        momentum = (1 - self.alpha_1 / (k + self.alpha_1)) * (x - x_prev)
        descent = self.alpha_1 / (2 * (k + self.alpha_1)) * B(x)
        correction = (2 * k + self.alpha_1) / (k + self.alpha_1) * (B(x) - B(x_prev))
        return A.resolvent(x + momentum - self.beta * (descent + correction), self.beta)
