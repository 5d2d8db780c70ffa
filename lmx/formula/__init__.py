"""From a table and an R formula to a design. Internal."""
