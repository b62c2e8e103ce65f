"""Simulators that are not Python: a program with an input deck, and a model that is served over UM-Bridge."""
