"""The code of data.md at commit 794e87a."""

from pyro_rbf_boed import imr

traces = imr.read_traces(imr.EXAMPLE)  # simulated shots
print(traces[0].r_max, traces[0].r_eq, traces[0].time[:3])  # in metres and seconds
