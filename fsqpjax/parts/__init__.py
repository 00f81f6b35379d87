"""The parts that a method chooses from. Each follows one of `iteration/protocols.py`."""
