"""Questions for the prover: the time to a verdict, and then to its certificate."""

from harness import duration, goal, header, line, timed

import shadowdr as sd
from shadowdr import Convex, Monotone, methods

PATIENCE = 10  # seconds for one question, with its certificate


class Nesterov(sd.Flow):
    def equation(self, A, B, t, x, dx, ddx):
        return ddx + 3 / t * dx, -B(x)


class Halpern(sd.Scheme):
    def step(self, A, B, k, x0, x):
        return x0 / (k + 2) + (k + 1) / (k + 2) * (x - B(x))


class FISTA(sd.Scheme):
    def step(self, A, B, k, x, x_prev):
        ahead = x + (k - 1) / (k + 2) * (x - x_prev)
        return A.resolvent(ahead - B(ahead), 1)


K = sd.Bounded(1)
SMOOTH = Convex(lipschitz=1)
QUESTIONS = {
    "`certify`: Theorem 4, at τσ = 0.99": lambda: sd.certify(methods.shadow_pd(0.99, 1), K=K),
    "`certify`: the same, at 1.01": lambda: sd.certify(methods.shadow_pd(1.01, 1), K=K),
    "`certify`: PDHG, at τσ = 1.3": lambda: sd.certify(methods.pdhg(1.3, 1), K=K),
    "`step_limit`: PDHG": lambda: sd.step_limit(lambda tau: methods.pdhg(tau, 1), K=K),
    "`certify`: Malitsky–Tam, 5 operators": lambda: sd.certify(methods.malitsky_tam(1), A=[Monotone()] * 5),
    "`decay`: Nesterov's flow": lambda: sd.decay(Nesterov(), "objective_gap", B=Convex()),
    "`decay`: DR": lambda: sd.decay(methods.douglas_rachford(1), "squared_residual"),
    "`decay`: Halpern": lambda: sd.decay(Halpern(), "squared_residual", B=Monotone(cocoercive=0.5)),
    "`decay`: FISTA": lambda: sd.decay(FISTA(), "objective_gap", A=Convex(), B=SMOOTH),
}


def row(work, ask):
    answers = []
    asking = timed(lambda: answers.append(ask()))
    (answer,) = answers
    shortening = timed(lambda: answer.certificate)
    said = getattr(answer, "status", None) or repr(answer).partition(" for all")[0]
    target = goal(f"< {PATIENCE} s", asking + shortening < PATIENCE)
    line(work, said, duration(asking), duration(shortening), target)


def table():
    print(header("question", "answer", "time", "its certificate", "target"), flush=True)
    for work, ask in QUESTIONS.items():
        row(work, ask)
