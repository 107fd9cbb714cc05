"""Where runs may be made: a box, its steps and constraints, and the `Region` that joins them."""
