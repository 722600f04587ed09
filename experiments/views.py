"""Four views of state space: the field, z beside x, the triangle, and three principal axes."""

import matplotlib.pyplot as plt
import numpy as np
from common import SMALL, folder, publish

import shadowdr as sd
from shadowdr import plots, problems

angles = np.linspace(0, 2 * np.pi, 8, endpoint=False) + 0.3
game = sd.compare(problems.rock_paper_scissors(), t_end=40)

with plots.style("two-column"):
    figure = plt.figure(figsize=(7, 6.2))
    starts = 1.9 * np.c_[np.cos(angles), np.sin(angles)]
    plots.field(sd.ShadowFlow(0.5), problems.box(), figure.add_subplot(221), starts=starts)
    plots.shadow(
        sd.iterate(sd.methods.douglas_rachford(1), problems.two_lines(), steps=25), figure.add_subplot(222)
    )
    plots.simplex(game, figure.add_subplot(223), corners=["rock", "paper", "scissors"])
    plots.space(sd.compare(problems.lasso()), figure.add_subplot(224, projection="3d"))
    publish("views", figure, game)

plots.animation(sd.compare(problems.box()), path=folder / "box.gif", frames=3 if SMALL else 60)
