"""The statistics: likelihoods, censoring designs, and the criterion of each estimator.

Read `formulas.py` first, which has the bias, the penalty and the codelength. `criterion.py` puts
them together with `likelihood.py` into what a solver is given.
"""
