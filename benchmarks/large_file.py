"""Read CSV files of radii at the size limit. Usage: large_file.py KIND, with each in a process of its own."""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import quiet
from simulated_gel import shot

from pyro_rbf_boed import imr
from pyro_rbf_boed.io.files import MAX_FILE_BYTES

FRAMES = np.array(shot(np.random.default_rng(0), 300e-6, 6.0, 2e6, 256, noise=0)) * 1e6


def blocks(kind):
    """One record of millions of frames, or thousands of shots."""
    rng = np.random.default_rng(0)
    yield {"long": "t (us),R (um)\n", "stacked": "t (us),R (um)\n", "labelled": "shot;t (us);R (um)\n"}[kind]
    for i in range(10**6):
        times = FRAMES[0] + 128 * i * (kind == "long")
        radii = (50 if kind == "long" and i else FRAMES[1]) + rng.normal(0, 1, 256)
        rows = zip(times.tolist(), radii.tolist())
        if kind == "labelled":
            yield "".join(f'"shot {i}";{t:.3f};{r:.4f}\n' for t, r in rows).replace(".", ",")
        else:
            yield "".join(f"{t:.3f},{r:.6f}\n" for t, r in rows)


if __name__ == "__main__":
    quiet()
    with tempfile.TemporaryDirectory() as folder, (path := Path(folder) / "large.csv").open("w") as file:
        size = 0
        for block in blocks(sys.argv[1]):
            if (size := size + len(block)) > MAX_FILE_BYTES:
                break
            file.write(block)
        file.flush()
        start = time.process_time()
        traces = imr.read_traces(path)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{sys.argv[1]}: {len(traces):,} shots in {time.process_time() - start:.1f} s and {peak:.2f} GB")
