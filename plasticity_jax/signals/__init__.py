"""Filters that wrap a signal. `core/signal.py` has their contract."""
