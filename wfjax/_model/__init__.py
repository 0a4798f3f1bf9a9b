"""What the user says of a model, made regular: parameters, support, density and prior.

Read `model.py` first, which is what the user gives. `source.py` traces its functions to graphs,
`density.py` holds the result that the other parts use, and `prior.py` does the same for a prior.
"""
