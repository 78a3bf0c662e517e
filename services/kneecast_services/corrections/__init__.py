"""Corrections: what an operator changes about cells, packs, readings and alerts that are already stored.

Each is one transaction that has the store to itself, and leaves rules behind that later data must follow.
"""
