"""The source papers' simulations, rerun through the public API: `python -m tests.papers`."""
