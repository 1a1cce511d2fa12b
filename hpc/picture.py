"""The README's picture, from the run of `make demo`: python -m hpc.picture runs/demo docs/images/swimmer.png"""

import sys

import numpy as np

import msbtm
from msbtm.analysis import style

if __name__ == "__main__":
    run, path = sys.argv[1:]
    frames, x, v = msbtm.open_run(run), np.linspace(-1.6, 1.6, 240), np.linspace(-2.4, 2.4, 240)
    density = msbtm.density(run, 2.5, np.stack(np.meshgrid(x, v), axis=-1).reshape(-1, 2)).density.values
    with style.styled():
        figure, [[left, right]] = style.panels(1, 2, width=3.7, height=3.1, sharex=True, sharey=True)
        left.scatter(*frames.position.sel(time=2.5).values.T, s=2, color=style.BLUE, linewidths=0)
        figure.colorbar(right.pcolormesh(x, v, density.reshape(240, 240), vmin=0), label="density")
        left.set(title="5000 particles", xlabel="x", ylabel="v", xlim=x[[0, -1]], ylim=v[[0, -1]])
        right.set(title="their density", xlabel="x")
        figure.savefig(path, dpi=130)
