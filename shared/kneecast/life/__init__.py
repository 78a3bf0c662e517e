"""How a pack's use wears it, and the curve that its health follows as it wears.

`habits` reads a pack's time in range, and moves it for a what-if. `wear` turns that into two rates of wear, and `curve`
turns wear into health. `cohort` learns both from a cohort's packs, starting from `parameters`, and `futures` draws what
may become of one pack. `throughput` learns how use goes on, and `calibration` checks the draws on packs that were
held out. The numbers in comments are those of the equations in docs/method.md.
"""
