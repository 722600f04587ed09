"""The numbers and the four panels of `shadowdr compare`, with SciPy and matplotlib alone."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.integrate import solve_ivp

LAM, STEPS = 0.3, 40
S, q = np.array([[0.0, 1.0], [-1.0, 0.0]]), np.array([0.5, -0.25])
start, solution = np.array([2.0, 0.75]), np.array([-0.25, -0.5])
W = np.linalg.inv(np.eye(2) + LAM * S)


def forward(x):
    return LAM * (x @ S.T + q)


def shadow(z):
    return (z - LAM * q) @ W.T


def field(t, z):
    x = shadow(z)
    return np.clip(2 * x - z, -1, 1) - x


def squares(rows):
    return (rows**2).sum(1)


z0, z_bar = start + forward(start), solution + forward(solution)
ks, ts = np.arange(STEPS + 1), np.linspace(0, STEPS, 13 * STEPS + 1)
flow = solve_ivp(field, (0, STEPS), z0, "LSODA", ts, rtol=1e-9, atol=1e-9).y.T
dr, xs = [z0], [start, start]
for _ in range(STEPS):
    dr.append(dr[-1] + field(0, dr[-1]))
    y = forward(xs[-1])
    xs.append(np.clip(xs[-1] - y, -1, 1) - y + forward(xs[-2]))
dr, x, x_prev = np.array(dr), np.array(xs[1:]), np.array(xs[:-1])
runs = {
    "shadow flow": (ts, shadow(flow), squares(flow - z_bar)),
    "DR": (ks, shadow(dr), squares(dr - z_bar)),
    "shadow DR": (ks, x, squares(x + forward(x_prev) - z_bar) + squares(x - x_prev) / 3),
}
marked = dict(linewidth=0.7, markersize=4, fillstyle="none")
looks = [dict(color="black"), dict(color="C0", marker="o", **marked), dict(color="C1", marker="^", **marked)]

figure = plt.figure(figsize=(9, 6.48), layout="constrained")
plane, time, energy, gaps = figure.subplots(2, 2).ravel()
for (name, (t, x, V)), look in zip(runs.items(), looks, strict=True):
    plane.plot(*x.T, label=name, **look)
    time.plot(t, x, **look)
    energy.semilogy(t, V, **look)
    print(f"{name}: residual {np.linalg.norm(x[-1] - np.clip(x[-1] - forward(x[-1]), -1, 1)) / LAM:.3g}")
    if t is ks:
        gap = np.sqrt(squares(x - shadow(flow[::13])))
        gaps.semilogy(ks[1:], gap[1:], **look)
        print(f"{name}: largest gap {gap.max():.3g}")
plane.plot(*start, "ko", label="start")
plane.plot(*solution, "y*", markersize=10, label="solution")
plane.fill([-1, 1, 1, -1], [-1, -1, 1, 1], facecolor="0.92", edgecolor="0.6", label="constraint set")
plane.set_aspect("equal", adjustable="datalim")
plane.set(xlabel="$x_1$", ylabel="$x_2$")
time.set(xlabel="$t$", ylabel="coordinates of $x$")
energy.set(xlabel="$t$", ylabel="Lyapunov quantity $V$")
gaps.set(xlabel="$t = kh$", ylabel=r"gap $\Vert x_k - x(kh)\Vert$")
figure.suptitle(f"box, λ = {LAM}")
figure.legend(loc="outside lower center", ncols=6, frameon=False)
figure.savefig("comparison.png", dpi=200)
