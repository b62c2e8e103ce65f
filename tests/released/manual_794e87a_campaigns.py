"""The code of campaigns.md at commit 794e87a."""

import pyro_rbf_boed as boed

experiment, truth = boed.problems.michaelis_menten(), {"Vmax": 150.0, "K": 60.0}
campaign = boed.Campaign(experiment, seed=0)
for _ in range(3):
    design = campaign.ask()
    y = experiment.predict(truth, design)  # measure here
    campaign.tell(design, y)
print(campaign.posterior, campaign.to_dataframe(), sep="\n")
campaign.plot().savefig("progress.png")

campaign.save("campaign.npz")
campaign = boed.Campaign.load("campaign.npz", experiment)
print(campaign.ask(2), campaign.expected_gain)
