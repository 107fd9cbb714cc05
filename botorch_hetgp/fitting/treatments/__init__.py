"""The released path of `noise_models`, for the one class that users were shown to import."""
