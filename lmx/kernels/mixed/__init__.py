"""The linear mixed model's two eliminations. Internal."""
