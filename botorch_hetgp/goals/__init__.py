"""What a study can be after. A goal is known by its name once its module is imported here."""

from botorch_hetgp.goals import calibration, contour, front, optimum, prediction  # noqa: F401
