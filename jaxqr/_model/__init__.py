"""What every family shares: the contract, the driver, the options and the base result."""
