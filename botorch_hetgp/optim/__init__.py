"""Choose runs: one at a time with lookahead, or in batches."""
