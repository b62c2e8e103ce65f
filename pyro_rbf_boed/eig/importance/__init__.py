"""Nested importance sampling, with a proposal for each outcome that is built from that outcome alone."""
