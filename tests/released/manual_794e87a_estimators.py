"""The code of estimators.md at commit 794e87a."""

import pyro_rbf_boed as boed

fast = boed.problems.linear_gaussian().with_surrogate(20)
print(boed.estimate_eig(fast, [-1.0, 1.0]))
table = boed.compare_estimators(fast, [[-1.0, 1.0], [0.0, 1.0]], ["reuse_nmc", "laplace"])
print(table)  # also table.to_dataframe() and table.plot()

sharp = boed.problems.linear_gaussian(noise_scale=0.001)
print(boed.estimate_eig(sharp.with_surrogate(20), [-1.0, 1.0]), sharp.exact_eig([-1.0, 1.0]))
