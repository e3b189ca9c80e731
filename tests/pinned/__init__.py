"""What the saved detectors, tests and monitors do on quiet, extreme, frozen and missing readings.

The results were recorded beside the saved files, and every later release must repeat them.
``python -m tests.pinned FOLDER`` records them for a folder of `tests/saved` that has none yet.
"""
