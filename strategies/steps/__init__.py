"""This folder holds the server's part of Lloyd's step, which makes the next model from a total.

Read it in this order:

1. `pooled.py` has the interface, and the step from exact totals, whether open or masked.
2. `denoised.py` has the step from noisy totals, for --epsilon.
3. `kalman.py` has another step from noisy totals, which a noisy start takes for plain k-means.
"""
