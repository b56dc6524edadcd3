"""Exact answers with counters: ψ under joint biases, and every counter's mean and covariance.

A joint bias is one bias on a weighted sum, so any solver gives ψ. The counters' means are −∇ψ, and
their covariance is its second derivative.

``listed``
    For a list of states: one listing for all points, and the moments from the eigenvectors.
``differences``
    For any other solver, and at finite times: the moments from ψ at nearby biases, with errors.
``answers``
    Goes through the points, and labels what it finds.
"""
