"""Twins of Keras layers and ops: NumPy functions that give the same bits on every machine.

`functions` and `windows` hold the mathematics. `layers` and `operations` say which twin each Keras
class has. `graph` joins twins as a Functional model joins layers, `stand_ins` lets a user's own
`call` be recorded as such a model, and `copier` chooses among all these.
"""
