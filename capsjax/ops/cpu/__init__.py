"""The operations made fast for a CPU. `switch` chooses between these and the plain ones.

Each fast path shortens some paper's whole training step, or its features, by a tenth or more.
"""
