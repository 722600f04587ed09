"""The two primal-dual flows, each under its forward steps, and how fast those approach it."""

import matplotlib.pyplot as plt
from common import publish

import shadowdr as sd
from shadowdr import methods
from shadowdr import operators as op

TAU, SIGMA = 0.25, 0.5
problem = sd.Saddle(op.L1Norm(0.1), op.Box(-1, 1), K=[[1.5]], x0=([2.0], [0.5]), solution=([0], [0]))
schemes = [methods.shadow_pd(TAU, SIGMA), methods.pdhg(TAU, SIGMA)]

with sd.plots.style("two-column"):
    figure, (*planes, rates) = plt.subplots(1, 3)
    data = {}
    for ax, scheme in zip(planes, schemes, strict=True):
        comparison = sd.compare(problem, flow=scheme.flow, schemes=[scheme], t_end=30)
        sd.plots.phase(comparison, ax, legend=False).set(title=scheme.name)
        data[f"{scheme.name} flow u"] = comparison.flow.u
        data[f"{scheme.name} flow v"] = comparison.flow.v
    sd.plots.order(schemes, problem, ax=rates, legend=False, t_end=30)
    sd.plots.legend(figure)
    publish("primal_dual_flows", figure, data)
