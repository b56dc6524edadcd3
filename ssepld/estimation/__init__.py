"""The search behind `estimate`: its stages, their evidence, and the verdict on them."""
