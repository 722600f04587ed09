"""The shadow flow and shadow DR on the box, in four panels, with diffrax and matplotlib alone.

It compiles one program, and does all else in NumPy.
"""

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

jax.config.update("jax_enable_x64", True)

LAM = 0.3
STEPS = 40
S = np.array([[0.0, 1.0], [-1.0, 0.0]])
q = np.array([0.5, -0.25])
start = np.array([2.0, 0.75])
solution = np.array([-0.25, -0.5])
W = np.linalg.inv(np.eye(2) + LAM * S)
ks = np.arange(STEPS + 1)
ts = np.linspace(0, STEPS, 13 * STEPS + 1)


def forward(x):
    return LAM * (x @ S.T + q)


def shadow(z):
    return (z - LAM * q) @ W.T


def field(t, z, args):
    x = shadow(z)
    return jnp.clip(2 * x - z, -1, 1) - x


def step(carried, _):
    x, y_prev = carried
    y = forward(x)
    return (jnp.clip(x - y, -1, 1) - y + y_prev, y), x


@jax.jit
def solve(x0):
    path = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        diffrax.Tsit5(),
        t0=0,
        t1=STEPS,
        dt0=0.01,
        y0=x0 + forward(x0),
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=diffrax.PIDController(rtol=1e-9, atol=1e-9),
        adjoint=diffrax.ForwardMode(),  # a plain loop, which compiles sooner than the default's checkpoints
        throw=False,
    )
    return path.ys, jax.lax.scan(step, (x0, forward(x0)), length=STEPS + 1)[1]


def squares(rows):
    return (rows**2).sum(1)


flow, xs = map(np.asarray, solve(start))
xs_prev = np.vstack([start, xs[:-1]])
z_bar = solution + forward(solution)
runs = {
    "shadow flow": (ts, shadow(flow), squares(flow - z_bar)),
    "shadow DR": (ks, xs, squares(xs + forward(xs_prev) - z_bar) + squares(xs - xs_prev) / 3),
}
looks = [dict(color="black"), dict(color="C1", marker="^", linewidth=0.7, markersize=4, fillstyle="none")]

figure = plt.figure(figsize=(9, 6.48), layout="constrained")
plane, time, energy, gaps = figure.subplots(2, 2).ravel()
for (name, (t, x, V)), look in zip(runs.items(), looks, strict=True):
    plane.plot(*x.T, label=name, **look)
    time.plot(t, x, **look)
    energy.semilogy(t, V, **look)
    print(f"{name}: residual {np.linalg.norm(x[-1] - np.clip(x[-1] - forward(x[-1]), -1, 1)) / LAM:.3g}")
gap = np.sqrt(squares(xs - shadow(flow[::13])))
gaps.semilogy(ks[1:], gap[1:], **looks[1])
print(f"shadow DR: largest gap {gap.max():.3g}")
plane.plot(*start, "ko", label="start")
plane.plot(*solution, "y*", markersize=10, label="solution")
plane.fill([-1, 1, 1, -1], [-1, -1, 1, 1], facecolor="0.92", edgecolor="0.6", label="constraint set")
plane.set_aspect("equal", adjustable="datalim")
plane.set(xlabel="$x_1$", ylabel="$x_2$")
time.set(xlabel="$t$", ylabel="coordinates of $x$")
energy.set(xlabel="$t$", ylabel="Lyapunov quantity $V$")
gaps.set(xlabel="$t = kh$", ylabel=r"gap $\Vert x_k - x(kh)\Vert$")
figure.suptitle(f"box, λ = {LAM}")
figure.legend(loc="outside lower center", ncols=5, frameon=False)
figure.savefig("comparison.png", dpi=200)
