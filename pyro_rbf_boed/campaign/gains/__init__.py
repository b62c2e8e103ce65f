"""Estimators of the EIG of a campaign's next step, from the quickest to the most general."""
