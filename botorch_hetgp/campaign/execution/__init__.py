"""Make a campaign's runs with a simulator."""
