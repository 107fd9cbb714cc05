"""The tables in which a campaign hands out runs and takes results."""
