"""The catalogue of plasticity rules, one family a file. `core/rule.py` has their contract.

In the equations, x' is the change of x per ms, and dw is a jump of the weight at a spike. A *trace*
jumps by 1 at each spike of its side, and decays with its time constant.
"""
