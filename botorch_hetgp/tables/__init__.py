"""Users' tables. A file only gives its cells, which are then read as a DataFrame's would be."""
