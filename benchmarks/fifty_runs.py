"""The EIG error of a surrogate of 50 runs, for Cantera's eight-parameter ignition."""

import outside
import pandas as pd
from common import quiet, show
from error_report import eig

if __name__ == "__main__" and outside.available():
    quiet()
    experiment, errors = outside.experiment("ignition"), {}
    for design in outside.IGNITION_DESIGNS:
        truth = eig(experiment.with_surrogate(800), design)
        errors[str(design)] = [eig(experiment.with_surrogate(50, seed=seed), design) - truth for seed in range(40, 46)]
    show("Errors in nats, against a surrogate of 800 runs", errors)
    print(pd.DataFrame(errors).abs().agg(["median", "max", lambda x: (x <= 0.05).sum()]).round(3))
