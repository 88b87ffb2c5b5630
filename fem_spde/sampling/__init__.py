"""The samplers, which draw batches of fields from laws, from two coupled laws or by paths."""
