"""What every layer shares: checks, the data layout, formulas and operations."""
