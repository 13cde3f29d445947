"""From an input and settings to the plan of what to filter: inspect it, measure its noise, and settle."""
