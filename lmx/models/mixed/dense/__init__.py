"""The elimination for nested or fully crossed factors, which reads the rows once. Internal."""
