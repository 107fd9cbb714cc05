"""Run a study from Ax.

Importing this module registers its classes with Ax's JSON storage, so import it before loading a
saved `Client`.
"""

from importlib.util import find_spec

if find_spec("ax") is None:
    raise ImportError(
        "botorch_hetgp.ax needs Ax. Install the extra from your clone: pip install '.[ax]', "
        "or install Ax itself: pip install ax-platform."
    )

from botorch_hetgp.ax.strategy import generation_strategy

__all__ = ["generation_strategy"]
