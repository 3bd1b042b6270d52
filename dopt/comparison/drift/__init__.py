"""What makes a comparison a gate for batches: clocks, the schema, a model as the reference, and monitoring."""
