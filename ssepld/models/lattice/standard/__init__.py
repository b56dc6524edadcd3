"""The field's standard models, written as any user's lattice model is."""
