"""Where runs may be made: a `Space` or a box, the tables that describe runs, and the `Region`."""
