"""What can be measured from windows and readings alone, before any of it is taken as a cell's health.

A `CellHistory` keeps these measurements, and `kneecast.health` turns them into a curve of health.
"""
