"""What `plots.curve` draws, against NumPy; comparisons without a flow or with a record; orders."""

import jax.numpy as jnp
import numpy as np
import pytest
from known import BOX, X0, close

import shadowdr as sd
from shadowdr import methods, plots
from shadowdr import operators as op

SHADOW, FLOW = methods.shadow_dr(0.3), sd.ShadowFlow(0.3)
TARGET = np.array([3.0, 0.5])
NEAREST = sd.Inclusion(op.Box(-1, 1), op.Quadratic(1.0, -TARGET), x0=[-1, -3], solution=[1, 0.5])


def drawn(*args, **options):
    return plots.curve(*args, **options).lines[0].get_xydata().T


def legend(ax):
    return " | ".join(text.get_text().replace("\n", " ") for text in ax.get_legend().get_texts())


def length(s):
    return jnp.linalg.norm(s.x)


def running_mean(x):
    return np.concatenate([x[:1], np.cumsum(x[1:], 0) / np.arange(1, len(x))[:, None]])


def reloaded(data, folder):
    sd.save(data, folder / "saved.npz", lyapunov=False)
    return sd.load(folder / "saved.npz")


def test_the_objective_gap_is_taken_inside_the_set_and_shows_an_optimum_that_is_wrong():
    run = sd.iterate(SHADOW, NEAREST, x0=[4, -3], steps=30)
    assert np.abs(run.x[1:]).max() > 1
    exact = np.square(np.clip(run.x, -1, 1) - TARGET).sum(1) / 2 - 2
    ax = plots.curve(run, "objective_gap")
    close(ax.lines[0].get_ydata(), exact, 1e-14)
    assert "made feasible: shadow DR" in legend(ax)
    close(drawn(run, "distance")[1], np.linalg.norm(run.x - [1, 0.5], axis=1))
    least = 2 - TARGET @ TARGET / 2
    ax = plots.curve(run, "objective_gap", optimum=least + 1e-3)
    close(ax.lines[0].get_ydata(), np.maximum(exact - 1e-3, 1e-3 - exact.min()), 1e-14)
    assert "uncertain by 1e-03" in legend(ax)


@pytest.mark.parametrize("steps", [3, 200])
def test_among_many_solutions_each_run_is_measured_from_its_own_limit(steps):
    line = sd.Inclusion(op.Zero(), op.LeastSquares([[1, 1]], [1]))
    for start, limit in [([5, 0], [3, -2]), ([0, 3], [-1, 2])]:  # the nearest points with x₁ + x₂ = 1
        run = sd.iterate(methods.forward_backward(0.4), line, start, steps=steps)
        close(drawn(run, "distance")[1], np.linalg.norm(run.x - limit, axis=1), 1e-12)


def test_the_ergodic_duality_gap_of_a_game():
    P = np.random.default_rng(0).standard_normal((3, 4))
    run = sd.iterate(methods.pdhg(), sd.MatrixGame(P), steps=2000)
    ax = plots.curve(run, "duality_gap", against="steps", ergodic=True, loglog=True, slopes=[-1])
    exact = (running_mean(run.u) @ P).max(1) - (running_mean(run.v) @ P.T).min(1)
    close(ax.lines[0].get_xydata(), np.c_[np.arange(2001), exact][1:], 1e-13)
    close(np.polyfit(*np.log(ax.lines[1].get_xydata().T), 1)[0], -1, 0.05)
    close(np.polyfit(*np.log(ax.lines[-1].get_xydata().T), 1)[0], -1)


def test_the_duality_gap_of_a_lasso_shortens_the_dual_point():
    rng = np.random.default_rng(0)
    M, b = rng.standard_normal((3, 4)), rng.standard_normal(3)
    lasso = sd.Saddle(g=op.L1Norm(0.1), f=op.Quadratic(1, -b), K=M, x0=(np.zeros(4), np.zeros(3)))
    run = sd.iterate(methods.pdhg(), lasso, steps=30)
    v = run.v / np.maximum(1, np.abs(run.v @ M).max(1) / 0.1)[:, None]
    primal = 0.1 * np.abs(run.u).sum(1) + np.square(run.u @ M.T - b).sum(1) / 2
    close(drawn(run, "duality_gap")[1], primal + np.square(v).sum(1) / 2 + v @ b, 1e-13)


def test_a_mean_is_over_every_iterate_whatever_was_saved(tmp_path):
    whole = sd.iterate(SHADOW, BOX, X0, 25, t0=3)
    exact = np.linalg.norm(running_mean(whole.x), axis=1)
    first = sd.iterate(SHADOW, BOX, X0, 9, t0=3, save_every=4)
    sparse = sd.iterate(SHADOW, BOX, first, 16, save_every=6)
    ks, values = drawn(sparse, length, against="steps", ergodic=True)
    assert ks.tolist() == [0, 4, 8, 12, 18, 24, 25]
    close(values, exact[ks.astype(int)])
    close(drawn(reloaded(whole, tmp_path), length, ergodic=True), [3 + np.arange(26), exact])
    with pytest.raises(ValueError, match="save_every=1"):
        plots.curve(reloaded(sparse, tmp_path), length, ergodic=True)


def test_a_flows_mean_is_its_integral_even_between_distant_rows():
    rotation = sd.Inclusion(op.Zero(), op.Linear([[0, 1], [-1, 0]]))
    first = sd.integrate(sd.GradientFlow(), rotation, [1, 0], ts=[2, 9], t0=1)
    t, values = drawn(sd.integrate(sd.GradientFlow(), rotation, first, ts=[21]), length, ergodic=True)
    close(values, np.abs(np.sinc((t - 1) / (2 * np.pi))), 1e-9)


def test_evaluations_are_those_that_a_shorter_run_counts(tmp_path):
    def total(run):
        return sum(count for name, count in run.stats.items() if "steps" not in name)

    for scheme, record in ((SHADOW, None), (methods.shadow_dr_backtracking(), length)):
        counts = [total(sd.iterate(scheme, BOX, X0, k, record=record)) for k in range(13)]
        run = sd.iterate(scheme, BOX, sd.iterate(scheme, BOX, X0, 5, record=record), 7, record=record)
        quantity = "recorded" if record else "residual"
        assert drawn(reloaded(run, tmp_path), quantity, against="evaluations")[0].tolist() == counts
    assert len(set(np.diff(counts))) > 1
    counts = drawn(sd.integrate(FLOW, BOX, X0, 5), against="evaluations")[0]
    # A run that ends at a row takes the same steps, but cuts the last one short.
    assert counts[-1] == total(sd.integrate(FLOW, BOX, X0, 5))
    assert counts[400] == total(sd.integrate(FLOW, BOX, X0, 4))


def test_the_zero_operator_costs_no_evaluations(tmp_path):
    rotation = sd.Inclusion(op.Zero(), op.Linear([[0, 1], [-1, 0]]), x0=[1, 0])
    run = sd.iterate(methods.extragradient(0.3), rotation, steps=5)
    assert drawn(run, against="evaluations")[0].tolist() == [0, 2, 4, 6, 8, 10]
    assert drawn(reloaded(run, tmp_path), against="evaluations")[0].tolist() == [0, 2, 4, 6, 8, 10]
    assert run.stats["resolvent_A"] == 10
    path = sd.integrate(sd.ForwardBackwardFlow(0.3), rotation, t_end=1)
    assert drawn(path, against="evaluations")[0][-1] == path.stats["B"]


def test_seconds_leave_out_compiling(monkeypatch, tmp_path):
    from discretizations import reruns

    work, again = [0], reruns._again

    def counted(run, rows, summed):
        work[0] += rows[-1] + 1000 * (work[0] == 0)  # the first call compiles
        return again(run, rows, summed)

    monkeypatch.setattr(reruns, "_again", counted)
    monkeypatch.setattr(reruns, "perf_counter", lambda: 1e-3 * work[0])
    run = sd.iterate(SHADOW, BOX, X0, 30)
    ax = plots.curve(run, against="seconds")
    close(ax.lines[0].get_xdata(), 1e-3 * np.arange(31))
    assert "interpolated" in ax.get_xlabel()
    with pytest.raises(ValueError, match="running shadow DR again"):
        plots.curve(reloaded(run, tmp_path), against="seconds")


def test_a_slope_is_fitted_clear_of_the_floor_and_only_a_power_law_is_steady():
    def record(s):
        kinked = jnp.where(s.t < 100, 1 / s.t, 100 / s.t**2)
        return {
            "kinked": kinked,
            "noisy": s.t**-3 + 1e-7 * jnp.sin(s.t),
            "$fast": 0.97**s.t,
            "sign": jnp.sin(s.t),
        }

    run = sd.iterate(SHADOW, BOX, X0, 1999, t0=1, record=record)
    assert "slope −2.00 |" in legend(plots.curve(run, "kinked", loglog=True))
    assert "slope −1.00 |" in legend(plots.curve(run, "kinked", loglog=True, fit=(3, 90)))
    noisy = legend(plots.curve(run, "noisy", loglog=True))
    assert "slope −3.00 |" in noisy
    assert "floor: values go down to -1.0e-07" in noisy
    assert "not steady" in legend(plots.curve(run, "$fast", loglog=True))
    assert plots.curve(run, "sign", loglog=True).get_yscale() == "linear"


def test_what_a_run_cannot_give_is_refused_or_left_out():
    run, recorded = sd.iterate(SHADOW, BOX, X0, 5), sd.iterate(SHADOW, BOX, X0, 5, record=length)
    for data, options, message in [
        (run, dict(quantity="objective gap"), "Did you mean 'objective_gap'"),
        (run, dict(quantity="objective_gap"), "no objective"),
        (run, dict(quantity="duality_gap"), "Saddle"),
        (run, dict(quantity=lambda s: s.x), "must return shape"),
        (run, dict(quantity="V", ergodic=True), "drop ergodic"),
        (run, dict(fit=(1, 5)), "loglog=True"),
        (run, dict(optimum=1), "drop it"),
        (recorded, {}, "only its end states"),
        (recorded, dict(quantity="recorded", ergodic=True), "function itself"),
        (sd.integrate(FLOW, BOX, X0, 1), dict(against="steps"), "no steps of its own"),
    ]:
        with pytest.raises(ValueError, match=message):
            plots.curve(data, **options)
    with pytest.warns(UserWarning, match="end states"):
        assert "left out: b" in legend(plots.curve(dict(a=run, b=recorded)))


@pytest.mark.parametrize("flow, record", [(False, None), (False, length), (None, length)])
def test_a_comparison_without_a_flow_or_with_a_record(flow, record, tmp_path):
    live = sd.compare(BOX, X0, lam=0.3, t_end=6, flow=flow, record=record)
    loaded, exact = reloaded(live, tmp_path), np.linalg.norm(sd.iterate(SHADOW, BOX, X0, 6).x, axis=1)
    assert hasattr(loaded, "flow") == (flow is None)
    assert loaded.gaps == {}
    assert "gap" not in str(live)
    assert not record or (str(loaded) == str(live) and f"{exact[-1]:.3g}" in str(live))
    close(plots.curve(loaded, "recorded" if record else length).lines[-1].get_ydata(), exact)
    assert "shadow DR" in [text.get_text() for text in loaded.plot().legends[0].get_texts()]
    loaded.to_csv(tmp_path / "a.csv")
    table = np.genfromtxt(tmp_path / "a.csv", delimiter=",", names=True)
    column = table["shadow_DR_recorded"] if record else np.hypot(table["shadow_DR_x1"], table["shadow_DR_x2"])
    close(column[np.isfinite(column)], exact)
    with pytest.raises(ValueError, match="needs a flow and the states"):
        plots.gap(live)


def test_the_order_of_a_scheme_of_your_own():
    class Heun(sd.Scheme):
        h: float

        def step(self, A, B, k, x):  # a step that takes k is not expanded, so it has no known limit
            return x - self.h / 2 * (B(x) + B(x - self.h * B(x)))

    rotation, hs = sd.Inclusion(op.Zero(), op.Linear([[0, 1], [-1, 0]]), x0=[1, 0]), np.array([0.05, 0.1])

    def end(h):
        return (1 + 1j * h - h**2 / 2) ** np.rint(5 / h)

    for flow, other in ((sd.GradientFlow(), np.exp(5j)), (None, end(hs / 2))):
        ax = plots.order(Heun(1.0), rotation, hs=hs, flow=flow)
        close(ax.lines[0].get_ydata(), np.abs(end(hs) - other), 1e-8)
        assert "order 2.00" in legend(ax)
        assert ("against h/2" in legend(ax)) == (flow is None)
    assert "no order" in legend(plots.order(Heun(1.0), rotation, hs=[50, 100], t_end=1000))
    with pytest.raises(ValueError, match="field h"):
        plots.order(methods.extragradient(0.3), rotation)
